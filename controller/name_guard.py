"""Keeps the names of images and volumes unambiguous while a worker is away.

It refuses requests that the absent worker could contradict, and notes in the roster the deletes that it misses.
"""

import shlex
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from traforetto.common.api.errors import ApiError
from traforetto.common.api.storage import Reference
from traforetto.common.protocol.inventories import ImageReport
from traforetto.controller.catalog import Catalog, is_copy_of
from traforetto.controller.members import Members
from traforetto.controller.registry import WorkerRegistry
from traforetto.controller.roster_rows import HeldNames, Member, Overrides


@dataclass(eq=False, repr=False)
class NameGuard:
    _registry: WorkerRegistry
    _catalog: Catalog
    _members: Members

    def away(self, hostnames: Iterable[str], what: str) -> ApiError:
        """The error for a request that needs these absent workers. `what` completes "it ..."."""
        first, *others = sorted(set(hostnames))
        more = f" (and {len(others)} more)" if others else ""
        return ApiError(
            "worker_unavailable",
            f"the worker {first!r}{more} is away, and it {what}; try again when it is back. "
            f"If it is gone for good, an operator can run: traforetto retire {shlex.quote(first)}",
            retry_after=self._registry.retry_after,
        )

    def check_volume(self, client_id: str, name: str) -> None:
        """Raise unless the workers that are present settle what this name means."""
        holders = [
            member
            for instance_id, member, names in self._away(client_id)
            if any(is_copy_of(name, held) for held in names.volumes)
            or (
                name in names.volumes
                and name not in self._catalog.overrides(client_id, instance_id).displaced
            )
        ]
        self._refuse(holders, f"has the volume {name!r}")
        if name not in self._catalog.of(client_id).volumes:
            self._refuse(self._may_have_any_volume(), f"may have a volume called {name[:200]!r}")

    def check_unmounted(self, client_id: str, name: str, store: str) -> None:
        users = [member for member in self._members.away_from(store) if member.may_mount(client_id, name)]
        self._refuse(users, f"may have a sandbox that mounts the volume {name!r}")

    def check_volume_list(self, client_id: str) -> None:
        self._refuse(
            [one for one, names in self._unlisted(client_id) if names.volumes], "has some of your volumes"
        )
        self._refuse(self._may_have_any_volume(), "may have some of your volumes")

    def check_image(self, client_id: str, name: str, known_stamp: int, *, with_registry: bool) -> None:
        """Raise if a version newer than `known_stamp` may be away. `with_registry` says that the registry responded."""
        holders = [
            member
            for _, member, names in self._away(client_id)
            if _stamp_only_on(member, names, name, with_registry) > known_stamp
        ]
        self._refuse(holders, f"has {'a newer version of ' if known_stamp else ''}the image {name!r}")
        pushed_here = any(name in names.pushed for names in self._present(client_id))
        unknown = self._may_have_any_image(with_registry and not pushed_here)
        self._refuse(unknown, f"may have saved or deleted the image {name!r}")

    def check_not_deleted(self, image: ImageReport) -> None:
        """Raise if an absent worker may have deleted this pinned version from the registry."""
        if image.pushed_to:
            self._refuse(self._members.unknown(), f"may have deleted the image {image.name!r}")

    def check_image_list(self, client_id: str, *, with_registry: bool) -> None:
        holders = []
        for instance_id, member, names in self._away(client_id):
            unlisted = [] if self._members.is_in_catalog(instance_id) else [*names.images, *names.pushed]
            if any(_stamp_only_on(member, names, name, with_registry) for name in (*unlisted, *names.saving)):
                holders.append(member)
        self._refuse(holders, "has some of your images")
        pushed_here = any(names.pushed for names in self._present(client_id))
        self._refuse(
            self._may_have_any_image(with_registry and not pushed_here), "may have some of your images"
        )

    def newest_stamp(self, client_id: str, name: str) -> int:
        """The stamp of a name's newest version on any member, even an absent or a retired one."""
        return max((names.stamp_of(name) for names in self._members.names_of(client_id).values()), default=0)

    def newest_pushed(self, client_id: str, name: str) -> int:
        return max(
            (names.pushed.get(name, 0) for names in self._members.names_of(client_id).values()), default=0
        )

    def unlisted_usage(self, client_id: str) -> tuple[int, int]:
        """The number of volumes, and the bytes of volumes and images, that a quota must add to the catalog's."""
        held = [names for _, names in self._unlisted(client_id)]
        return sum(len(names.volumes) for names in held), sum(names.size_bytes for names in held)

    def displace_volume(self, client_id: str, name: str) -> bool:
        """Take the name from retired members' volumes. Returns whether any had it."""
        found = False
        for instance_id, names in self._members.names_of(client_id).items():
            overrides = self._overrides(client_id, instance_id)
            retired = not self._members.is_present(instance_id) and not self._members.is_away(instance_id)
            if retired and name in names.volumes and name not in overrides.displaced:
                overrides.displaced.append(name)
                self._members.set_overrides(instance_id, client_id, overrides)
                found = True
        return found

    def note_image_deleted(self, client_id: str, reference: Reference, gone: list[ImageReport]) -> bool:
        """Make a delete hold on members that were not asked. Returns whether it took the name from one."""
        found = False
        for instance_id, names in self._members.names_of(client_id).items():
            overrides, stamp = self._overrides(client_id, instance_id), names.stamp_of(reference.name)
            if not stamp:
                continue
            if reference.digest is not None:
                for image in gone:
                    overrides.moved[image.name] = max(image.stamp, overrides.moved.get(image.name, 0))
                    if not self._members.is_present(instance_id):
                        overrides.deleted[image.digest] = image.stamp
            elif (
                not self._members.is_present(instance_id) and overrides.deleted.get(reference.name, 0) < stamp
            ):
                overrides.deleted[reference.name], found = stamp, True
            self._members.set_overrides(instance_id, client_id, overrides)
        return found

    def retire(self, instance_id: str) -> None:
        """Stop waiting for a member. A name whose newest version was there does not fall back to an older one."""
        member = self._members.all[instance_id]
        for client_id in self._members.clients_of(instance_id):
            everyone = self._members.names_of(client_id)
            lost = everyone.get(instance_id, HeldNames())
            for other, names in everyone.items():
                overrides = self._overrides(client_id, other)
                for name in (*names.images, *names.pushed):
                    stamp = _stamp_only_on(member, lost, name, with_registry=True)
                    if stamp > max(names.stamp_of(name), overrides.moved.get(name, 0)):
                        overrides.moved[name] = stamp
                self._members.set_overrides(other, client_id, overrides)
        self._members.set_member(
            instance_id, member.model_copy(update={"state": "retired", "sandboxes": None})
        )

    def _overrides(self, client_id: str, instance_id: str) -> Overrides:
        return self._catalog.overrides(client_id, instance_id).model_copy(deep=True)

    def _away(self, client_id: str) -> Iterator[tuple[str, Member, HeldNames]]:
        for instance_id, names in self._members.names_of(client_id).items():
            if self._members.is_away(instance_id):
                yield instance_id, self._members.all[instance_id], names

    def _present(self, client_id: str) -> list[HeldNames]:
        return [
            names for one, names in self._members.names_of(client_id).items() if self._members.is_present(one)
        ]

    def _unlisted(self, client_id: str) -> Iterator[tuple[Member, HeldNames]]:
        for instance_id, member, names in self._away(client_id):
            if not self._members.is_in_catalog(instance_id):
                yield member, names

    def _may_have_any_volume(self) -> list[Member]:
        """Absent members whose volumes are not known. A present worker that shares their directory would see them."""
        return [one for one in self._members.unknown() if not one.stores.shared_store] + (
            self._members.with_unreachable_store()
        )

    def _may_have_any_image(self, with_registry: bool) -> list[Member]:
        """Absent members whose images are not known. With `with_registry`, those that push to it are left out."""
        return [one for one in self._members.unknown() if not (with_registry and one.stores.registry)]

    def _refuse(self, members: list[Member], what: str) -> None:
        if members:
            raise self.away((member.hostname for member in members), what)


def _stamp_only_on(member: Member, names: HeldNames, name: str, with_registry: bool) -> int:
    """The newest stamp of a name on this member, leaving out versions that the registry can supply."""
    if not with_registry:
        return names.stamp_of(name)
    return max(names.images.get(name, 0), 0 if member.stores.registry else names.saving.get(name, 0))
