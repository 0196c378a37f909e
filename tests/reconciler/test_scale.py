from tests.harness.api import token
from tests.harness.gitops import Repository, plain
from traforetto import Client
from traforetto.reconciler.desired import Secrets
from traforetto.reconciler.loop import Assignment, reconciling
from traforetto.reconciler.nix import NixSettings
from traforetto.reconciler.source import GitSource


async def test_with_200_replicas_a_quiet_pass_is_one_request(make_cluster, tmp_path):
    def counted_token():
        """The client asks for one before each request."""
        requests.append(1)
        return token()

    def fleet():
        listed = cluster.api.ok("GET", "/sandboxes", params={"limit": 1000})["sandboxes"]
        return {one["sandbox_id"]: one["expires_at"] for one in listed}

    cluster = make_cluster(heartbeat_seconds=2, log_level="warning")
    cluster.add_worker(cpu_cores=255, max_live_sandboxes=255, memory_mib=255 * 512)
    cluster.wait_until_settled()
    repository, requests, said = Repository(tmp_path / "repository"), [], []
    repository.commit(plain("runner", replicas=200))
    source, client = GitSource.parse(str(repository.path), "main"), Client(cluster.url, token=counted_token)
    job = Assignment(source, "owner", client, Secrets({}, ""), NixSettings(), 0.1, said.append)
    async with reconciling(job, "once") as reconciler:
        assert (await reconciler.follow()).sandboxes[0].ready == 200, said[-5:]
    before = fleet()
    assert len(before) == 200

    async with reconciling(job, "once") as restarted:
        for most in (4, 1):  # the first also looks for images to remove, and may have to wait for its fetch
            requests.clear()
            assert (await restarted.follow()).state == "settled"
            assert 1 <= len(requests) <= most
    assert fleet() == before
