"""The error that keeps a reconciler from following its branch."""


class ReconcileError(Exception):
    """A fetch failed or a commit is broken, in words for the repository's owner. The reconciler goes on."""

    @classmethod
    def at(cls, commit: str, location: str, cause: object) -> "ReconcileError":
        return cls(f"commit {commit[:12]}: {location}: {cause}")
