"""S3 servers on loopback, for tests and benchmarks.

with minio_server(directory) as server:
    server.client().put_object(Bucket=server.new_bucket(), Key="a", Body=b"a")
"""

import base64
import os
import platform
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cache, cached_property
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import urlsplit

import boto3
import botocore.loaders
import botocore.session
import urllib3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

ACCESS_KEY = "testaccesskey"
SECRET_KEY = "testsecretkey"
REGION = "us-east-1"
START_SECONDS = 120
HOW_TO_GET_MINIO = (
    "Get it with `micromamba create -p ./minio -c conda-forge minio-server`, and add ./minio/bin to PATH."
)
CEPH_PACKAGES = ["radosgw", "ceph-mon", "ceph-osd", "ceph-base", "ceph-common"]


@cache
def _models():
    loader = botocore.loaders.create_loader()
    loader.search_paths.append(str(Path(boto3.__file__).parent / "data"))  # where boto3's resources are described
    return loader


def new_session(*credentials, **options):
    """A boto3 session that does not load S3's description again, which is most of the cost of a client."""
    core = botocore.session.Session()
    session = boto3.Session(*credentials, **options, botocore_session=core)
    core.register_component("data_loader", _models())
    return session


@dataclass
class Server:
    endpoint: str
    access_key: str = ACCESS_KEY
    secret_key: str = SECRET_KEY
    region: str = REGION
    ca_file: str | None = None

    @property
    def environment(self):
        """What points boto3, the AWS CLI and pdpstore at this server."""
        return {
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_ACCESS_KEY_ID": self.access_key,
            "AWS_SECRET_ACCESS_KEY": self.secret_key,
            "AWS_DEFAULT_REGION": self.region,
            "AWS_EC2_METADATA_DISABLED": "true",
            "MINIO_ACCESS_KEY": self.access_key,
            "MINIO_SECRET_KEY": self.secret_key,
        } | ({"AWS_CA_BUNDLE": self.ca_file} if self.ca_file else {})

    def client(self, **config):
        """A new plain boto3 client. Keywords go to botocore's `Config`."""
        session = new_session(self.access_key, self.secret_key, region_name=self.region)
        config = Config(**{"max_pool_connections": 64} | config)
        return session.client("s3", endpoint_url=self.endpoint, verify=self.ca_file, config=config)

    def minio(self):
        """A new plain minio client."""
        from minio import Minio

        url = urlsplit(self.endpoint)
        tls = {"secure": True, "http_client": urllib3.PoolManager(ca_certs=self.ca_file)} if self.ca_file else {}
        options = {"secure": url.scheme == "https", "region": self.region} | tls
        return Minio(url.netloc, self.access_key, self.secret_key, **options)

    def add_user(self, name, policy):
        """On MinIO: add a user with this IAM document, and return the server as that user sees it."""
        from minio import MinioAdmin
        from minio.credentials import StaticProvider

        credentials = StaticProvider(self.access_key, self.secret_key)
        admin = MinioAdmin(endpoint=urlsplit(self.endpoint).netloc, credentials=credentials, secure=False)
        with tempfile.NamedTemporaryFile("w") as file:
            file.write(policy)
            file.flush()
            admin.policy_add(name, file.name)
        admin.user_add(name, SECRET_KEY)
        admin.policy_set(name, user=name)
        return replace(self, access_key=name)

    @cached_property
    def _admin(self):
        return self.client(retries={"total_max_attempts": 1})

    def new_bucket(self):
        name = f"test-{secrets.token_hex(8)}"
        self._admin.create_bucket(Bucket=name)
        return name


def has_real_server():
    return shutil.which("minio") is not None


def best_server(directory):
    """MinIO if it is on PATH, and otherwise moto's server, which pip installs."""
    return minio_server(directory) if has_real_server() else moto_server(directory)


@contextmanager
def moto_server(directory):
    """moto's imitation of S3. It checks no credentials, and its conditional writes are not atomic."""
    directory = _fresh(directory)
    (port,) = _free_ports(1)
    command = [sys.executable, str(Path(__file__).with_name("moto_server.py")), str(port)]
    with _running(command, directory, {}) as process:
        yield _ready(Server(f"http://127.0.0.1:{port}"), [process], directory)


@contextmanager
def minio_server(directory, policies=None, tls=False):
    """The MinIO server on one drive, with no console and no check for updates.

    Each of `policies`, IAM documents by name, gets a user whose access key is that name.
    """
    directory = _fresh(directory)
    if not has_real_server():
        raise RuntimeError(f"The MinIO server is not on PATH. {HOW_TO_GET_MINIO}")
    (port,) = _free_ports(1)
    environment = {
        "HOME": str(directory),
        "MINIO_ROOT_USER": ACCESS_KEY,
        "MINIO_ROOT_PASSWORD": SECRET_KEY,
        "MINIO_BROWSER": "off",
        "MINIO_UPDATE": "off",
        "MINIO_CALLHOME_ENABLE": "off",
        "MINIO_KMS_SECRET_KEY": f"test:{base64.b64encode(secrets.token_bytes(32)).decode()}",
    }
    certificates = _fresh(directory / "certs")
    server = Server(f"{'https' if tls else 'http'}://127.0.0.1:{port}")
    if tls:
        server.ca_file = str(self_signed(certificates / "public.crt", certificates / "private.key"))
    command = ["minio", "server", "--certs-dir", str(certificates), "--address", f"127.0.0.1:{port}", "data"]
    with _running(command, directory, environment) as process:
        _ready(server, [process], directory)
        for name, document in (policies or {}).items():
            server.add_user(name, document)
        yield server


def self_signed(certificate_file, key_file):
    """Write a certificate for 127.0.0.1 and its key, and return the certificate's path."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "127.0.0.1")])
    now = datetime.now(UTC)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(days=1), now + timedelta(days=2))
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False)
    certificate_file.write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(Encoding.PEM))
    key_file.write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    return certificate_file


@contextmanager
def ceph(directory, packages=None):
    """Ceph RGW with one monitor and one in-memory OSD, and no manager, hence no telemetry.

    Debian's packages are unpacked into `packages`, once. Installing them would also set up system services.
    """
    directory = _fresh(directory)
    tree = _unpack_ceph(Path(packages or Path(sys.prefix) / "ceph").resolve())
    triplet = f"{platform.machine()}-linux-gnu"
    libraries = tree / "usr/lib" / triplet
    search = [libraries, libraries / "ceph", tree / "usr/lib", tree / "usr/lib/ceph", tree / "lib" / triplet]
    environment = {
        "HOME": str(directory),
        "LD_LIBRARY_PATH": os.pathsep.join(map(str, search)),
        "PATH": f"{tree / 'usr/bin'}{os.pathsep}{os.environ['PATH']}",
        "CEPH_CONF": str(directory / "ceph.conf"),
    }
    port, monitor_port = _free_ports(2)
    cluster = str(uuid.uuid4())
    monitor = f"v2:127.0.0.1:{monitor_port}"
    _configure_ceph(directory, libraries, cluster, monitor, port)

    def run(command):
        subprocess.run(command.split(), cwd=directory, env=environment, check=True, timeout=START_SECONDS)

    with ExitStack() as stack:

        def start(command):
            return stack.enter_context(_running(command.split(), directory, environment))

        run(f"monmaptool --create --fsid {cluster} --addv a [{monitor}] monmap")
        run("ceph-mon -i a --mkfs --monmap monmap")
        processes = [start("ceph-mon -i a -f")]
        run("ceph-osd -i 0 --mkfs")
        processes.append(start("ceph-osd -i 0 -f"))
        run(f"radosgw-admin user create --uid test --display-name test --access-key {ACCESS_KEY} --secret {SECRET_KEY}")
        processes.append(start("radosgw -f"))
        yield _ready(Server(f"http://127.0.0.1:{port}"), processes, directory)


def _configure_ceph(directory, libraries, cluster, monitor, port):
    settings = {
        "fsid": cluster,
        "mon_host": monitor,
        "ms_bind_msgr1": "false",
        "ms_mon_client_mode": "crc",
        "admin_socket": "",
        "log_file": directory / "$name.log",
        "mon_cluster_log_to_file": "false",
        "plugin_dir": libraries / "ceph",
        "erasure_code_dir": libraries / "ceph/erasure-code",
        "osd_class_dir": libraries / "rados-classes",
        "mon_data": _fresh(directory / "mon"),
        "osd_data": _fresh(directory / "osd"),
        "osd_objectstore": "memstore",
        "memstore_device_bytes": "8G",
        "osd_crush_chooseleaf_type": 0,
        "mon_data_avail_crit": 1,
        "paxos_propose_interval": 0.05,
        "rgw_thread_pool_size": 32,
        "rgw_frontends": f"beast endpoint=127.0.0.1:{port} tcp_nodelay=1",
        "rgw_enable_apis": "s3",
        "rgw_relaxed_region_enforcement": "true",
        "rgw_dns_name": "localhost",
        **dict.fromkeys(["run_dir", "crash_dir", "rgw_data"], directory),
        **dict.fromkeys(["public_network", "cluster_network"], "127.0.0.0/8"),
        **{f"auth_{party}_required": "none" for party in ("cluster", "service", "client")},
        **{f"osd_pool_default_{name}": 1 for name in ("size", "min_size", "pg_num", "pgp_num")},
    }
    lines = [f"{name} = {value}" for name, value in settings.items()]
    osd = ["[osd]", "public_addr = 127.0.0.1", "cluster_addr = 127.0.0.1"]
    (directory / "ceph.conf").write_text("\n".join(["[global]", *lines, *osd, ""]))


def _unpack_ceph(tree):
    if not (tree / "unpacked").exists():
        downloads = _fresh(tree / "downloads/partial").parent
        options = ["-qq", "--yes", "--download-only", "--reinstall", "--no-install-recommends"]
        options += ["-o", "Debug::NoLocking=1", "-o", f"Dir::Cache::archives={downloads}"]
        subprocess.run(["apt-get", *options, "install", *CEPH_PACKAGES], check=True)
        for package in downloads.glob("*.deb"):
            subprocess.run(["dpkg", "--extract", package, tree], check=True)
        shutil.rmtree(downloads)
        (tree / "unpacked").touch()
    return tree


def _fresh(directory):
    directory = Path(directory).resolve()
    directory.mkdir(parents=True, exist_ok=True)
    return directory


def _free_ports(count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


@contextmanager
def _running(command, directory, environment):
    with open(directory / f"{Path(command[0]).name}.log", "wb") as log:
        process = subprocess.Popen(
            command, cwd=directory, env=os.environ | environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )
    try:
        yield process
    finally:
        process.kill()  # the data is throw-away, and a graceful stop takes many seconds
        process.wait()


def _ready(server, processes, directory):
    """A server is ready once it takes a write, which is later than when it first answers."""
    client = server.client(retries={"total_max_attempts": 1}, read_timeout=10)
    deadline = time.monotonic() + START_SECONDS
    while time.monotonic() < deadline and all(process.poll() is None for process in processes):
        with suppress(BotoCoreError, ClientError):
            client.create_bucket(Bucket="ready")
        with suppress(BotoCoreError, ClientError):
            client.put_object(Bucket="ready", Key="ready", Body=b"ready")
            client.delete_object(Bucket="ready", Key="ready")
            client.delete_bucket(Bucket="ready")
            return server
        time.sleep(0.1)
    logs = [f"{log.name}:\n{log.read_text(errors='replace')[-2000:]}" for log in directory.glob("*.log")]
    raise RuntimeError("\n".join(["The S3 server did not start.", *logs]))
