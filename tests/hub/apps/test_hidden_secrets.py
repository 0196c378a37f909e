"""Viewers read runs, so no run may hold a secret, however its function came to print one."""

import json

import pytest

from tests.harness.apps import App
from traforetto.hub.functions.http import request_fields
from traforetto.hub.functions.redaction import redacted_text

pytestmark = pytest.mark.quick


SECRETS = {
    "PEM": "-----BEGIN KEY-----\n"
    + "Zq9Xv7Kp3Lm5" * 5
    + "\n"
    + "Jt4Wd8Rn2Hc6" * 5
    + "\nQx7z==\n-----END KEY-----\n",
    "TRIMMED": "Yb3Fg5\n",
    "PASSWORD": "Vn8k/Ds4e +Gu6é&",
}
PIECES = ("Zq9X", "3Lm5", "Jt4W", "2Hc6", "Qx7z", "Yb3F", "Vn8k", "Ds4e", "Gu6")
PRINTING = {
    "python": """
        import os, pprint, urllib.parse
        def handler(ctx):
            pprint.pprint(vars(ctx), width=30)
            for value in ctx.secrets.values():
                print(value.strip(), urllib.parse.quote_plus(value), value.encode())
                for char in value:
                    os.write(1, char.encode())
            print("shown")
            raise ValueError(ctx.secrets["PEM"] + "x" * int(ctx.request.body))
    """,
    "node": """
        function handler(ctx) {
          console.log(ctx);
          for (const value of Object.values(ctx.secrets)) {
            console.log(value.trim(), encodeURIComponent(value), JSON.stringify(JSON.stringify(value)));
          }
          console.log("shown");
          throw new Error("x".repeat(ctx.request.body) + ctx.secrets.PEM);
        }
    """,
}


@pytest.mark.parametrize(("runtime", "cut_at"), [("python", 16000 - 34), ("node", 16000 - 33)])
def test_no_run_has_a_secret_that_was_quoted_trimmed_encoded_or_cut(hub, runtime, cut_at):
    app = App([hub])
    app.save("f", PRINTING[runtime], runtime)
    for name, value in SECRETS.items():
        app.ok("PUT", f"/secrets/{name}", json={"value": value})
    for padding in (0, cut_at):
        assert app.invoke("f", json=padding).status_code == 500
    cut, whole = runs = app.runs("f")
    assert whole["logs"].endswith("shown\n") and "***" in whole["error"] and "was not kept" in cut["error"]
    assert [piece for piece in PIECES if piece in json.dumps(runs)] == []


def test_a_replaced_secret_and_one_at_the_end_of_a_long_log_are_hidden(hub):
    app = App([hub])
    source = """
        seen = []
        def handler(ctx):
            seen.append(ctx.secrets["S"])
            print("-" * ctx.request.body, seen[0] * 300, sep="", end="")
    """
    app.save("f", source)
    for value, padding in (("Zq9Xv7Kp3Lm5Jt4W" + "." * 1008, 0), ("another", 1020)):
        app.ok("PUT", "/secrets/S", json={"value": value})
        assert app.invoke("f", json=padding).status_code == 200
    for run in app.runs("f"):
        assert "Zq9X" not in run["logs"] and run["logs"].endswith("[the rest was not kept]")


@pytest.mark.parametrize(
    ("names", "shown"),
    [
        ("author authors authority keyword monkey secretary max_tokens", "Tolkien"),
        ("auth Authorization oauth author_token apikey api_key accessToken pwd sig jwt PHPSESSIONID", "***"),
    ],
)
def test_a_value_is_hidden_if_its_name_says_that_it_is_a_credential(names, shown):
    for name in names.split():
        request = request_fields("GET", "/", {}, f"{name}=Tolkien&{name}=last".encode(), ())
        assert redacted_text("by Tolkien", (), [request]) == f"by {shown}", name
