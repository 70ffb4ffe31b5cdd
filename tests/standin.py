"""A stand-in for IBM's service on loopback. It decodes each request, and runs it on Aer."""

import base64
import json
import re
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlparse

import numpy as np
from ibm_quantum_schemas.common.tensor import CompressedTensorModel
from ibm_quantum_schemas.executor import version_2_0 as schema
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS

from qhl.backends.fake import chip_programs, fake_backend, live_backend, sample_programs
from qhl.circuits.chip import describe_chip
from qhl.model.options import NO_EFFECTS

TOKEN = "standin-secret-0123456789"
CRN = "crn:v1:bluemix:public:quantum-computing:us-east:a/0000:1111::"
# The client leaves a URL alone if it holds this word, so a saved account can point here.
PREFIX = "/experimental"
TOO_MANY = 429, {"errors": [{"message": "too many requests"}]}


@dataclass
class Service:
    """Tests steer it through these fields. `tamper` changes circuits as a faulty chip would."""

    url: str = ""
    jobs: dict = field(default_factory=dict)
    batches: dict = field(default_factory=dict)
    first_state: str = "Queued"
    refuse_after_accepting: int = 0
    refuse_submissions: bool = False
    cut_off: int = 0
    logged_out: bool = False
    no_error_text: bool = False
    hidden: set = field(default_factory=set)
    on_accept: object = None
    tamper: object = None
    instructions: tuple = ()
    now: object = time.time
    # When each accepted job arrived, and how many requests were answered with 429.
    arrivals: list = field(default_factory=list)
    throttled: int = 0
    # `usage` holds a job's own answer, in place of the usual charge.
    usage: dict = field(default_factory=dict)
    quota: dict = field(default_factory=lambda: {"usage_limit_seconds": 600})
    batch_lifetime: int | None = 600
    miscount: int = 0
    # Called with the method and path. Anything but None is the answer.
    intercept: object = None

    def live(self):
        return [
            job_id for job_id, job in self.jobs.items() if job["state"]["status"] != "Cancelled"
        ]

    def set_state(self, job_id, status, **details):
        self.jobs[job_id]["state"] = {"status": status, **details}

    def finish(self):
        for job_id, job in self.jobs.items():
            if job["state"]["status"] in ("Queued", "Running"):
                self.set_state(job_id, "Completed")

    def program(self, job_id):
        converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS["v2.0"]
        return converter.decoder(converter.model.model_validate(self.jobs[job_id]["params"]))[0]


def execute(service, job_id):
    program, chip = service.program(job_id), describe_chip(live_backend("fake_kingston"))
    items = []
    for index, item in enumerate(program.items):
        circuit = service.tamper(item.circuit) if service.tamper else item.circuit
        programs = chip_programs([(circuit, item.circuit_arguments)], chip, NO_EFFECTS)
        seed = np.random.SeedSequence([int(job_id.removeprefix("job")), index])
        packed = np.array(sample_programs(programs, program.shots, seed, lambda _: None))
        bits = np.unpackbits(packed, axis=2, count=item.circuit.num_clbits, bitorder="little")
        tensor = CompressedTensorModel.from_numpy(bits.astype(bool))
        metadata = schema.ItemMetadataModel()
        items.append(
            schema.QuantumProgramResultItemModel(results={"rec": tensor}, metadata=metadata)
        )
    sent = service.jobs[job_id]["params"]["quantum_program"]
    return schema.QuantumProgramResultModel(
        data=items,
        metadata=schema.MetadataModel(chunk_timing=[]),
        passthrough_data=sent["passthrough_data"],
        semantic_role=sent["semantic_role"],
    ).model_dump_json()


def login():
    def part(content):
        return base64.urlsafe_b64encode(json.dumps(content).encode()).decode().rstrip("=")

    now = int(time.time())
    claims = {"iat": now, "exp": now + 3600, "account": {"bss": "0000"}}
    return {"access_token": f"{part({'alg': 'HS256'})}.{part(claims)}.c2ln", "expires_in": 3600}


def device_file(kind, more=()):
    fake = fake_backend("fake_kingston")
    name = fake.conf_filename if kind == "configuration" else fake.props_filename
    content = json.loads((Path(fake.dirname) / name).read_text()) | {"backend_name": "ibm_kingston"}
    for signature in content.get("instruction_signatures", [])[:1]:
        content["instruction_signatures"] += [signature | {"name": name} for name in more]
    return content


def public(job):
    return {key: value for key, value in job.items() if key not in ("params", "result")}


def answer_job(service, job_id, action):
    job = service.jobs.get(job_id)
    if job is None:
        return 404, {}
    status = job["state"]["status"]
    if action == "/cancel":
        if status not in ("Queued", "Running"):
            return 409, {}
        service.set_state(job_id, "Cancelled")
    elif action == "/metrics":
        seconds = {"Completed": 3, "Failed": 1}.get(status, 0)
        usual = {"status": "complete", "qpu_charge_time_seconds": seconds}
        return 200, {"usage": service.usage.get(job_id, usual)}
    elif action == "/results":
        if status != "Completed":
            return (404, {}) if service.no_error_text else (200, "it went wrong")
        job["result"] = job.get("result") or execute(service, job_id)
        service.cut_off -= 1
        return 200, job["result"][: len(job["result"]) // 2 if service.cut_off >= 0 else None]
    return 200, public(job)


def accept(service, request):
    if service.refuse_submissions:
        return 400, {"errors": [{"message": "not now"}]}
    if sum(service.now() - arrival < 60 for arrival in service.arrivals) >= 5:
        service.throttled += 1
        return TOO_MANY
    service.arrivals.append(service.now())
    job_id = f"job{len(service.jobs)}"
    service.jobs[job_id] = request | {
        "id": job_id,
        "program": {"id": request["program_id"]},
        "state": {"status": service.first_state},
    }
    if service.on_accept:
        service.on_accept()
    service.refuse_after_accepting -= 1
    return (503 if service.refuse_after_accepting >= 0 else 200), public(service.jobs[job_id])


def answer(service, method, path, query, body):
    if service.intercept and (instead := service.intercept(method, path)):
        return instead
    if service.logged_out:
        return 401, {"errors": [{"message": f"the key {TOKEN} has expired"}]}
    if path == "/identity/token":
        return 200, login()
    if path == "/v3/resources/search":
        item = {"crn": CRN, "name": "standin", "service_plan_unique_id": "p", "tags": []}
        return 200, {"items": [item | {"doc": {"extensions": {"virtual": True}}}]}
    if path.startswith("/catalog"):
        return 200, {"overview_ui": {"en": {"display_name": "open"}}}
    if path == "/backends":
        return 200, {"devices": [{"name": "ibm_kingston"}]}
    if found := re.fullmatch(r"/backends/ibm_kingston/(\w+)", path):
        return 200, {"state": True, "status": "active"} if found[1] == "status" else device_file(
            found[1], service.instructions
        )
    if path == "/instances/usage":
        return 200, service.quota
    if path.startswith("/sessions"):
        name = path.removeprefix("/sessions").strip("/") or f"batch{len(service.batches)}"
        service.batches.setdefault(name, {}).update(json.loads(body or "{}"))
        return 200, {"id": name, "max_ttl": service.batch_lifetime}
    if path == "/jobs" and method == "POST":
        return accept(service, json.loads(body))
    if path == "/jobs":
        listed = [job for job in service.jobs.values() if job["id"] not in service.hidden]
        jobs = [public(job) for job in listed if set(query.get("tags", ())) <= set(job["tags"])]
        start, limit = int(query.get("offset", [0])[0]), int(query["limit"][0])
        return 200, {"jobs": jobs[start : start + limit], "count": len(jobs) + service.miscount}
    if found := re.fullmatch(r"/jobs/(\w+)(/\w+)?", path):
        return answer_job(service, found[1], found[2])
    return 404, {}


@contextmanager
def running():
    service = Service()

    class Handler(BaseHTTPRequestHandler):
        def respond(self):
            url = urlparse(self.path)
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            path = url.path.removeprefix(PREFIX)
            query = parse_qs(url.query)
            status, content, *headers = answer(service, self.command, path, query, body)
            payload = (content if isinstance(content, str) else json.dumps(content)).encode()
            try:
                self.send_response(status)
                self.send_header("Content-Type", "application/json")
                self.send_header("Content-Length", str(len(payload)))
                for header in headers:
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(payload)
            except OSError:
                pass  # the client was killed

        do_GET = do_POST = do_PATCH = do_DELETE = respond

        def log_message(self, *_):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    service.url = f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    try:
        yield service
    finally:
        server.shutdown()
        server.server_close()


def environment(service, home):
    """Variables that send every one of the client's hosts here, and give it a saved account."""
    account = {"channel": "ibm_quantum_platform", "token": TOKEN, "instance": CRN}
    (home / ".qiskit").mkdir(parents=True)
    saved = {"default-ibm-quantum-platform": account | {"url": service.url + PREFIX}}
    (home / ".qiskit" / "qiskit-ibm.json").write_text(json.dumps(saved))
    (home / "empty.env").touch()
    return {
        "HOME": str(home),
        "IAM_URL": service.url,
        "GLOBAL_SEARCH_URL": service.url,
        "GLOBAL_CATALOG_URL": service.url + "/catalog",
        "IBM_CREDENTIALS_FILE": str(home / "empty.env"),
        "NO_PROXY": "127.0.0.1",
        "USAGE_DATA_OPT_OUT": "True",
    }
