"""What stops a reconciler from following its branch."""


class ReconcileError(Exception):
    """Worded for the repository's owner. It changes nothing, and the reconciler goes on."""

    @classmethod
    def at(cls, commit: str, place: str, cause: object) -> "ReconcileError":
        return cls(f"commit {commit[:12]}: {place}: {cause}")
