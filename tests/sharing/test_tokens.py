import httpx

from tests.harness.api import bearer, error_of


def test_a_client_that_fills_the_replay_cache_is_the_only_one_refused(make_cluster):
    cluster = make_cluster(replay_cache_size=30)
    cluster.admin = cluster.api_for("operator", admin=True, reusable=True)
    cluster.add_worker(replay_cache_size=30)
    greedy, quiet = cluster.api_for("greedy", ttl=86400), cluster.api_for("quiet")
    cluster.wait_until_settled()
    hoard, box = greedy.create(), quiet.create()
    for url in (f"{cluster.url}/sandboxes", hoard.created["url"]):
        answers = [greedy("GET", url) for _ in range(40)]
        assert answers[0].status_code == 200
        assert error_of(answers[-1]) == (429, "replay_cache_full") and answers[-1].headers["retry-after"]
    assert greedy("GET", hoard.created["url"], headers=bearer("greedy", reusable=True)).status_code == 200
    # Anyone can get a handoff, so those that carry no good token must take no room.
    with httpx.Client(follow_redirects=True, headers={"Authorization": "Bearer nonsense"}) as stranger:
        assert {stranger.get(cluster.url + box.path).status_code for _ in range(70)} == {401}
    assert box.sh("echo fine") == "fine"
    quiet.create().ok("DELETE")
