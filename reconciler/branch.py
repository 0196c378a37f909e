"""Chooses the commit that the reconciler applies: the branch's tip, or while that is broken the last good one.

The last good one is found in the branch's history, so a new reconciler finds the same. The fleet's tags keep it from
going back to before what runs.
"""

from collections.abc import Sequence
from contextlib import suppress

from traforetto.reconciler.builds import BuildPending
from traforetto.reconciler.desired import Commits, DesiredState
from traforetto.reconciler.git import Clone, ReconcileError
from traforetto.reconciler.plan import Replica

_MAX_COMMITS_BACK = 100
_MAX_TAGGED_COMMITS = 3


class Branch:
    def __init__(self, clone: Clone, commits: Commits) -> None:
        self._clone = clone
        self._commits = commits
        self.head: str | None = None
        self.desired: DesiredState | None = None
        self.building = False
        self.before_fetch: frozenset[str] = frozenset()  # the fleet's commits, as the last fetch began
        self._fetch_error: str | None = None
        self._head_error: str | None = None
        self._superseded: frozenset[str] = frozenset()
        self._ancestry: dict[tuple[str, str], bool] = {}
        self._searched = ""  # the tip from which the history was last searched to its end
        self._tagged: list[str] = []

    @property
    def error(self) -> str | None:
        return self._fetch_error or self._head_error

    async def fetch(self, commits_in_fleet: frozenset[str]) -> None:
        try:
            self.head = await self._clone.fetch()
        except ReconcileError as error:
            self._fetch_error = str(error)
        else:
            self._fetch_error, self.before_fetch = None, commits_in_fleet

    async def choose(self, replicas: Sequence[Replica]) -> None:
        """Set `desired` from the newest commit that is valid and built."""
        head, before_fetch = self.head, self.before_fetch
        if head is None:
            return
        self.building, self._head_error = False, None
        try:
            try:
                self._adopt(await self._commits.desired(head))
                self._superseded = before_fetch  # whatever they were, the tip came later
            except ReconcileError as error:
                self._head_error = str(error)
                await self._fall_back(head, replicas)
        except BuildPending:
            self.building = True
        if self.desired is not None:  # asked for in any case, so that its builds are kept
            with suppress(ReconcileError, BuildPending):
                self.desired = await self._commits.desired(self.desired.commit)
        self._commits.drop_unused()

    async def names_ahead(self, replicas: Sequence[Replica]) -> set[str]:
        """The tables whose replicas run something newer than the commit in effect, which it must not undo."""
        if self.desired is None:
            return {replica.name for replica in replicas}
        return await self._ahead_of(self.desired, replicas)

    def _adopt(self, desired: DesiredState) -> None:
        if self.desired is None or self.desired.commit != desired.commit:
            self._ancestry.clear()
        self.desired = desired

    async def _fall_back(self, head: str, replicas: Sequence[Replica]) -> None:
        if self._searched == head and self.desired is not None:
            return
        since = self.desired.commit if self.desired else None
        with suppress(ReconcileError):
            if await self._adopt_first(await self._clone.history(head, _MAX_COMMITS_BACK, since), replicas):
                self._searched = head
                return
        if since is None and self._searched != head:
            # The history was rewritten, as by an amended commit.
            newest_first = sorted(replicas, key=lambda replica: -replica.created_at)
            tagged = list(dict.fromkeys(replica.commit for replica in newest_first))[:_MAX_TAGGED_COMMITS]
            self._tagged = [commit for commit in tagged if await self._clone.obtain(commit)]
        self._searched = head
        if since is None:
            await self._adopt_first(self._tagged, replicas)

    async def _adopt_first(self, commits: Sequence[str], replicas: Sequence[Replica]) -> bool:
        for commit in commits:
            with suppress(ReconcileError):
                desired = await self._commits.desired(commit)
                if await self._ahead_of(desired, replicas):
                    return False
                self._adopt(desired)
                return True
        return False

    async def _ahead_of(self, desired: DesiredState, replicas: Sequence[Replica]) -> set[str]:
        names, goals = set(), desired.goals
        for replica in replicas:
            goal = goals.get(replica.name)
            if replica.commit in self._superseded or (
                goal and goal.spec == replica.spec and replica.slot < goal.replicas
            ):
                continue
            if (pair := (replica.commit, desired.commit)) not in self._ancestry:
                self._ancestry[pair] = await self._clone.is_ancestor(*pair)
            if not self._ancestry[pair]:
                names.add(replica.name)
        return names
