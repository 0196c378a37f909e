"""A real cluster of one node, in an enclosure. It enforces no NetworkPolicy."""

import json
import secrets
import socketserver
import subprocess
import threading
from pathlib import Path

import dns.message
import dns.rcode
import dns.rrset

from tests.harness.enclosure import Enclosure
from tests.harness.registry import Registry
from tests.harness.tools import cached_tool, need
from tests.harness.waiting import eventually
from tests.worker.drivers.container.image_building import build, entry

NODE_IP = "10.77.0.1"
REGISTRY = "127.0.0.1:5000"
BUSYBOX = f"{REGISTRY}/busybox:1"
_PODS, _SERVICES = "10.78.0.0/24", "10.79.0.0/24"
_CONTAINERD = f"""version = 2
disabled_plugins = ["io.containerd.internal.v1.opt"]
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "{REGISTRY}/pause:1"
disable_apparmor = true
restrict_oom_score_adj = true
cni = {{ bin_dir = "/usr/lib/cni", conf_dir = "/run/cni-config" }}
"""


class Kubernetes(Enclosure):
    def __init__(self, folder):
        self.programs = cached_tool("kubernetes/bin/kubelet").parent
        super().__init__(folder, self.programs)
        self.kubeconfig = self.folder / "admin.json"
        self.env["KUBECONFIG"] = str(self.kubeconfig)

    def kubectl(self, *words, input=None):
        command = [self.programs / "kubectl", *map(str, words)]
        done = subprocess.run(command, env=self.env, input=input, capture_output=True, text=True, timeout=400)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def get(self, *words):
        found = json.loads(self.kubectl("get", "--output=json", *words))
        return found.get("items", found)

    def apply(self, *documents):
        self.kubectl(
            "apply",
            "--filename=-",
            input=json.dumps({"apiVersion": "v1", "kind": "List", "items": documents}),
        )

    def kubeconfig_for(self, namespace, account):
        token = self.kubectl("create", "token", account, "--namespace", namespace, "--duration=4h").strip()
        return self._write_kubeconfig(self.folder / f"{account}.json", token)

    def add_disks(self, count):
        """Claims that name no class bind to these."""
        node = {"matchExpressions": [{"key": "kubernetes.io/hostname", "operator": "In", "values": ["node"]}]}
        for name in (f"disk-{secrets.token_hex(4)}" for _ in range(count)):
            (folder := self.folder / "root" / name).mkdir()
            spec = {
                "capacity": {"storage": "1Ti"},
                "accessModes": ["ReadWriteOnce"],
                "local": {"path": str(folder)},
            }
            spec["nodeAffinity"] = {"required": {"nodeSelectorTerms": [node]}}
            self.apply(
                {"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": name}, "spec": spec}
            )

    def start_api_server(self):
        self.api_server = self.spawn(
            "kube-apiserver",
            *("--etcd-servers=http://127.0.0.1:2379", f"--advertise-address={NODE_IP}"),
            *("--tls-cert-file=server.crt", "--tls-private-key-file=server.key", "--allow-privileged"),
            *(
                "--token-auth-file=tokens",
                "--authorization-mode=RBAC",
                f"--service-cluster-ip-range={_SERVICES}",
            ),
            *("--service-account-key-file=server.key", "--service-account-signing-key-file=server.key"),
            *(
                "--service-account-issuer=https://kubernetes.default.svc",
                "--kubelet-preferred-address-types=InternalIP",
            ),
            *("--kubelet-client-certificate=server.crt", "--kubelet-client-key=server.key"),
            *("--audit-policy-file=audit.json", "--audit-log-path=audit.log"),
        )
        eventually(lambda: self.kubectl("get", "--raw=/readyz"), 240)

    def serve_names(self):
        """Stands in for CoreDNS: services, and the pods behind those that have no address."""
        server = self.enter_context(socketserver.ThreadingUDPServer((NODE_IP, 53), self._answer))
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        self.callback(server.shutdown)

    def route_services(self):
        # With these at 0 it leaves the machine's connection tracking alone.
        untouched = {"maxPerCore": 0, "tcpEstablishedTimeout": "0s", "tcpCloseWaitTimeout": "0s"}
        config = {"apiVersion": "kubeproxy.config.k8s.io/v1alpha1", "kind": "KubeProxyConfiguration"}
        config |= {"mode": "iptables", "clusterCIDR": _PODS, "oomScoreAdj": 0, "conntrack": untouched}
        config["clientConnection"] = {"kubeconfig": str(self.kubeconfig)}
        self.run("ip", "route", "add", _SERVICES, "dev", "node")
        self.spawn("kube-proxy", f"--config={self._write('proxy.json', config)}")

    def _open(self):
        for program in ("containerd", "runc", "iptables"):
            need(program, program)
        super()._open()
        self.run(
            "sh",
            "-ec",
            f"ip link add node type bridge; ip addr add {NODE_IP}/24 dev node; ip link set node up",
        )
        self._write_keys()
        self.spawn("etcd", "--data-dir=/run/etcd", "--unsafe-no-fsync")
        self._start_runtime()
        self.start_api_server()
        common = (f"--kubeconfig={self.kubeconfig}", "--leader-elect=false", "--secure-port=0")
        self.spawn("kube-scheduler", *common)
        self.spawn(
            "kube-controller-manager",
            *(*common, "--root-ca-file=server.crt", "--service-account-private-key-file=server.key"),
            "--flex-volume-plugin-dir=/run/plugins",
        )
        self._start_kubelet()
        eventually(
            lambda: not self.get("node/node")["spec"].get("taints") and self.get("serviceaccount/default"),
            240,
        )

    def _write(self, name, document):
        (self.folder / name).write_text(json.dumps(document))
        return self.folder / name

    def _write_keys(self):
        names = f"subjectAltName=IP:127.0.0.1,IP:{NODE_IP},IP:{_SERVICES.replace('0/24', '1')}"
        self.run(
            *(
                "openssl",
                "req",
                "-x509",
                "-newkey",
                "rsa:2048",
                "-nodes",
                "-days",
                "2",
                "-subj",
                "/CN=cluster",
            ),
            *("-addext", names, "-keyout", "server.key", "-out", "server.crt"),
        )
        (self.folder / "tokens").write_text(f"{(token := secrets.token_hex(16))},admin,1,system:masters\n")
        self._write_kubeconfig(self.kubeconfig, token)
        execs = {"level": "Metadata", "resources": [{"group": "", "resources": ["pods/exec"]}]}
        self._write("audit.json", {"apiVersion": "audit.k8s.io/v1", "kind": "Policy", "rules": [execs]})

    def _write_kubeconfig(self, path, token):
        cluster = {
            "server": "https://127.0.0.1:6443",
            "certificate-authority": str(self.folder / "server.crt"),
        }
        config = {"apiVersion": "v1", "kind": "Config", "current-context": "test"}
        for part, value in (
            ("cluster", cluster),
            ("user", {"token": token}),
            ("context", {"cluster": "test", "user": "test"}),
        ):
            config[f"{part}s"] = [{"name": "test", part: value}]
        return self._write(path, config)

    def _start_runtime(self):
        (folder := self.folder / "root/registry").mkdir()
        self.registry = self.enter_context(Registry(folder, host=REGISTRY))
        pause = entry("pause", Path(need("catatonit", "catatonit")).read_bytes(), mode=0o755)
        self.registry.push("pause:1", build(pause, shell=False, Entrypoint=["/pause", "-P"]))
        self.registry.push("busybox:1", build(Env=["PATH=/bin"]))
        addresses = {"type": "host-local", "subnet": _PODS, "routes": [{"dst": "0.0.0.0/0"}]}
        bridge = {
            "type": "bridge",
            "bridge": "pods",
            "isGateway": True,
            "hairpinMode": True,
            "ipam": addresses,
        }
        host_ports = {"type": "portmap", "capabilities": {"portMappings": True}}
        self._write("pods.conflist", {"cniVersion": "1.0.0", "name": "pods", "plugins": [bridge, host_ports]})
        self.run("install", "-D", "--target-directory=/run/cni-config", "pods.conflist")
        (self.folder / "containerd.toml").write_text(_CONTAINERD)
        self.spawn("containerd", "--config=containerd.toml")

    def _start_kubelet(self):
        config = {
            "apiVersion": "kubelet.config.k8s.io/v1beta1",
            "kind": "KubeletConfiguration",
            "authentication": {"webhook": {"enabled": False}, "x509": {"clientCAFile": "server.crt"}},
            "authorization": {"mode": "AlwaysAllow"},
            "clusterDNS": [NODE_IP],
            "clusterDomain": "cluster.local",
            "evictionHard": {"nodefs.available": "0%", "imagefs.available": "0%"},
            "failSwapOn": False,
            "imageGCHighThresholdPercent": 100,
            "oomScoreAdj": 0,
            "podPidsLimit": 2048,
            "protectKernelDefaults": True,
            "volumePluginDir": "/run/plugins",
            "volumeStatsAggPeriod": "2s",
        }
        settings = (f"--config={self._write('kubelet.json', config)}", f"--kubeconfig={self.kubeconfig}")
        self.spawn("kubelet", *settings, f"--node-ip={NODE_IP}")

    def _answer(self, request, asker, server):
        query = dns.message.from_wire(request[0])
        answer, name = dns.message.make_response(query, True), str(query.question[0].name)
        *parts, namespace = name.removesuffix(".svc.cluster.local.").split(".")
        address = None
        if name.endswith(".svc.cluster.local.") and len(parts) in (1, 2):
            kind, field = (("service", "spec.clusterIP"), ("pod", "status.podIP"))[len(parts) - 1]
            options = ("--namespace", namespace, "--ignore-not-found", f"--output=jsonpath={{.{field}}}")
            address = self.kubectl("get", kind, parts[0], *options)
        if not address:
            answer.set_rcode(dns.rcode.NXDOMAIN)
        elif query.question[0].rdtype.name == "A":
            answer.answer.append(dns.rrset.from_text(name, 0, "IN", "A", address))
        request[1].sendto(answer.to_wire(), asker)
