// The API from Node 18 or later, with nothing to install. In production mode set a reusable TRAFORETTO_TOKEN.
const controller = process.env.TRAFORETTO_URL ?? "http://127.0.0.1:8080";
const headers = { Authorization: `Bearer ${process.env.TRAFORETTO_TOKEN ?? ""}` };

async function api(method, url, body) {
  const response = await fetch(url, { method, headers, body });
  const answer = response.status === 204 ? null : await response.json();
  if (!response.ok) throw new Error(answer.error.message);
  return answer;
}

// `url` leads straight to the sandbox's worker.
const { url } = await api("POST", `${controller}/sandboxes`, JSON.stringify({ ttl_seconds: 300 }));
try {
  await api("PUT", `${url}/files?path=hello.sh`, "echo $((6 * 7))");
  const { exec_id } = await api("POST", `${url}/exec`, JSON.stringify({ command: "sh hello.sh" }));
  for (let page = { next_cursor: 0 }; !page.done; ) {
    page = await api("GET", `${url}/exec/${exec_id}/frames?cursor=${page.next_cursor}&wait=30`);
    for (const frame of page.frames) {
      if (frame.data) process[frame.type].write(Buffer.from(frame.data, "base64"));
      if (frame.type === "exit") process.exitCode = frame.exit.code;
      if (frame.type === "error") throw new Error(frame.error);
    }
  }
} finally {
  await api("DELETE", url);
}
