"""Stores at fsspec URLs: in memory, and on an S3 server of the test's own on 127.0.0.1."""

import contextlib
import json
import socket
import subprocess
import sys
import time
import uuid
from pathlib import Path

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import long_run
import portabug as pb
from oracles import distance, random_lowrank


def free_ports(count):
    with contextlib.ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [server.getsockname()[1] for server in servers]


def moto(port, folder):
    pytest.importorskip("moto")
    return [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]


def seaweedfs(port, folder):
    keys = {"accessKey": "testing", "secretKey": "testing"}
    user = {"name": "tests", "credentials": [keys], "actions": ["Admin", "Read", "List", "Write"]}
    (folder / "users.json").write_text(json.dumps({"identities": [user]}))
    names = [f"{part}.port{end}" for part in ("master", "volume", "filer") for end in ("", ".grpc")]
    ports = zip([*names, "s3.port.grpc"], (p for p in free_ports(8) if p != port), strict=False)
    return [
        "weed", "server", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false",
        f"-dir={folder}", "-master.volumeSizeLimitMB=64", "-volume.max=64", "-filer", "-s3",
        f"-s3.config={folder / 'users.json'}", f"-s3.port={port}", "-s3.port.iceberg=0",
        *(f"-{name}={number}" for name, number in ports),
    ]  # fmt: skip


@pytest.fixture(scope="module")
def bucket(request, tmp_path_factory):
    pytest.importorskip("s3fs")
    (port,), folder = free_ports(1), tmp_path_factory.mktemp("server")
    command = {"moto": moto, "seaweedfs": seaweedfs}[request.config.getoption("s3")](port, folder)
    options = {"cwd": folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, **options) as server, pytest.MonkeyPatch.context() as patch:
        # With all of these set, the client looks nowhere else. Child processes inherit them.
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{port}")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_DEFAULT_REGION", "eu-west-1")
        patch.setenv("NO_PROXY", "127.0.0.1")
        for name in "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY":
            patch.setenv(name, "testing")
        try:
            while server.poll() is None and not is_listening(port):
                time.sleep(0.1)
            fsspec.filesystem("s3").mkdir("results", region_name="eu-west-1")
            yield "s3://results"
        finally:
            server.kill()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture(params=["memory", pytest.param("s3", marks=pytest.mark.s3)])
def url(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    root = request.getfixturevalue("bucket") if request.param == "s3" else "memory://results"
    yield f"{root}/{uuid.uuid4().hex}/run[1].zarr"
    assert not list(tmp_path.iterdir())


def interrupt():
    raise KeyboardInterrupt


def test_save_replace_and_load(url, rng):
    with pytest.raises(FileNotFoundError, match="no store"):
        pb.load(url)
    for rank in 3, 2:
        pb.save(url, Y := random_lowrank(rng, 9, 7, rank, complex))
        assert distance(pb.load(url), Y) == 0
    system, path = fsspec.core.url_to_fs(url)
    system.invalidate_cache()
    assert len(system.find(path)) == 1 + 3 * 2
    system.pipe_file(f"{path}/notes.txt", b"mine")
    for target in url, f"{url}/notes.txt":
        with pytest.raises(FileExistsError, match="will not overwrite"):
            pb.save(target, Y)


def test_checkpoint_resumes_and_is_locked(url):
    def second_run():
        with pytest.raises(ValueError, match="in use by process"):
            long_run.solve(lambda f: pytest.fail, checkpoint=url)
        interrupt()

    with pytest.raises(KeyboardInterrupt):
        long_run.solve(lambda f: long_run.failing(f, 50, second_run), checkpoint=url)
    assert pb.load(url).stats.steps > 2
    resumed, whole = long_run.solve(checkpoint=url), long_run.solve()
    assert max(map(distance, resumed.y, whole.y)) < 1e-12


@pytest.mark.s3
def test_killed_run_resumes_from_s3(bucket):
    command = [sys.executable, long_run.__file__, f"{bucket}/killed", "kill in a step", "70"]
    assert subprocess.run(command, check=False, timeout=120).returncode == -9
    assert pb.load(f"{bucket}/killed").stats.steps > 2
    resumed = long_run.solve(checkpoint=f"{bucket}/killed")
    assert distance(resumed.final, long_run.solve().final) < 1e-12


@pytest.mark.s3
def test_workers_share_s3_but_not_memory(bucket, rng):
    pytest.importorskip("distributed")
    import libraries
    from portabug_dask import DaskBackend

    Y = random_lowrank(rng, 90, 70, 2)
    with libraries.cluster():
        pb.save(f"{bucket}/spread", spread := Y.to(DaskBackend(30)))
        assert distance(pb.load(f"{bucket}/spread", DaskBackend(20)).to("numpy"), Y) == 0
        with pytest.raises(OSError, match="that they share with this process"):
            pb.save("memory://results/spread", spread)


class Plain(MemoryFileSystem):
    protocol = "plain"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.partition("://")[2] or path)


class Unconditional(Plain):
    protocol = "unconditional", "memory"

    def pipe_file(self, path, value, mode=None):
        super().pipe_file(path, value)


@pytest.mark.parametrize(
    ("kind", "name", "message"),
    [(Plain, "plain", "in one act"), (Unconditional, "unconditional", "conditional writes")],
)
def test_a_place_that_cannot_commit_is_refused_but_read(rng, kind, name, message):
    fsspec.register_implementation(name, kind, clobber=True)
    Y = random_lowrank(rng, 9, 7, 2)
    with pytest.raises(ValueError, match=message):
        pb.save(f"{name}://refused/y", Y)
    with pytest.raises(ValueError, match=message):
        long_run.solve(lambda f: pytest.fail, checkpoint=f"{name}://refused/run")
    assert not kind().find("/refused")
    pb.save("memory://readable/y", Y)
    assert distance(pb.load(f"{name}://readable/y"), Y) == 0


def refusing(error):
    def ls(self, path, **options):
        raise error

    return ls


@pytest.mark.parametrize(
    "ls", [refusing(PermissionError), refusing(FileNotFoundError), lambda self, path, **options: []]
)
def test_checkpoint_is_read_where_no_folder_can_be_listed(ls):
    fsspec.register_implementation("plain", type("Web", (Plain,), {"ls": ls}), clobber=True)
    path = f"//published/{uuid.uuid4().hex}"

    def read_and_stop():
        assert pb.load(f"plain:{path}").stats.steps == pb.load(f"memory:{path}").stats.steps
        interrupt()

    with pytest.raises(KeyboardInterrupt):
        long_run.solve(
            lambda f: long_run.failing(f, 50, read_and_stop), checkpoint=f"memory:{path}"
        )
    whole = long_run.solve(checkpoint=f"memory:{path}")
    assert max(map(distance, (read := pb.load(f"plain:{path}")).y, whole.y)) == 0
    assert read.t.tolist() == whole.t.tolist()

    for damage in b"../other", b"\xff", b"state-00000001-0000009999-" + b"0" * 12, b"x" * 65:
        MemoryFileSystem().pipe_file(f"{path[1:]}/latest", damage)
        with pytest.raises(ValueError, match="is damaged"):
            pb.load(f"plain:{path}")
        assert distance(pb.load(f"memory:{path}").final, whole.final) == 0


def test_no_url_becomes_a_folder(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Y = random_lowrank(rng, 9, 7, 2)
    for path in "unheard-of://a/b", Path("memory://a/b"):
        with pytest.raises(ValueError, match=r"path=.*URL"):
            pb.save(path, Y)
    assert not list(tmp_path.iterdir())
    pb.save((tmp_path / "y").as_uri(), Y)
    assert distance(pb.load(tmp_path / "y"), Y) == 0
