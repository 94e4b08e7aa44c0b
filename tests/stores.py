"""An S3 store on loopback that can go down, and that serves anyone who does not sign.

It is a process, as GDAL holds the GIL during some requests. Files in its folder steer it.
"""

import json
import re
import sys
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import boto3
from clusters import Processes, free_port, is_listening, wait_until


def settings_for(url):
    """Every search for credentials ends at this server too."""
    return {
        "AWS_ENDPOINT_URL": url,
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "not-a-real-secret",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "CPL_AWS_AUTODETECT_EC2": "NO",
        "CPL_AWS_EC2_API_ROOT_URL": url,
    }


def pixels_of(location):
    from tiledmap.raster.formats.registry import open_source

    source = open_source(location)
    with source.open() as reader:
        return reader(source.info.bounds)


class Store:
    def __init__(self, folder, url):
        self.folder, self.url = folder, url
        keys = {"aws_access_key_id": "owner", "aws_secret_access_key": "owner"}
        self.client = boto3.client("s3", "us-east-1", endpoint_url=url, **keys)

    def go_down(self):
        (self.folder / "down").touch()

    def go_down_at_upload_of(self, ending):
        (self.folder / "fatal").write_text(ending)

    def come_back(self):
        for name in ("down", "fatal", "rules", "log"):
            (self.folder / name).unlink(missing_ok=True)

    def refuse(self, pattern, status=503, after=0, times=10**9):
        """Fail requests that match, as "GET /bucket/key?query [payer]", after so many that do."""
        rule = {"pattern": pattern, "status": status, "after": after, "times": times}
        (self.folder / "rules").write_text(json.dumps(rule | {"id": time.monotonic_ns()}))

    def requests(self):
        """Since it last came back: each one's words, and the bytes that went in and out."""
        log = self.folder / "log"
        return list(map(json.loads, log.read_text().splitlines())) if log.exists() else []

    def new_bucket(self):
        self.bucket = f"scenes-{time.monotonic_ns()}"
        self.client.create_bucket(Bucket=self.bucket)
        self.root = f"s3://{self.bucket}"

    def put(self, key, content):
        self.client.put_object(Bucket=self.bucket, Key=key, Body=content)
        return f"{self.root}/{key}"

    def contents(self):
        found = self.client.list_objects_v2(Bucket=self.bucket).get("Contents", [])
        return {entry["Key"]: entry["ETag"] for entry in found}


@contextmanager
def serving(folder):
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    with Processes(folder, PYTHONPATH=str(Path(__file__).parent), **settings_for(url)) as processes:
        processes.start("stores", port)
        wait_until(lambda: is_listening(port))
        yield Store(folder, url)


def main(port):
    from moto.moto_server.werkzeug_app import create_backend_app
    from werkzeug import run_simple

    moto, down, fatal = create_backend_app("s3"), Path("down"), Path("fatal")

    rules, matched = Path("rules"), Counter()

    def logged(request, respond):
        words = "{REQUEST_METHOD} {PATH_INFO}?{QUERY_STRING} ".format(**request)
        words += request.get("HTTP_X_AMZ_REQUEST_PAYER", "")
        rule = json.loads(rules.read_text()) if rules.exists() else None
        if rule and re.search(rule["pattern"], words):
            matched[rule["id"]] += 1
            if 0 < matched[rule["id"]] - rule["after"] <= rule["times"]:
                respond(f"{rule['status']} Refused", [("Content-Length", "0")])
                return []
        body = b"".join(serve(request, respond))
        sizes = int(request.get("CONTENT_LENGTH") or 0), len(body) * (not words.startswith("HEAD"))
        with open("log", "a") as log:
            log.write(json.dumps([words, *sizes]) + "\n")
        return [body]

    def serve(request, respond):
        is_upload = request["REQUEST_METHOD"] == "PUT"
        if is_upload and fatal.exists() and request["PATH_INFO"].endswith(fatal.read_text()):
            down.touch()
        if down.exists():
            respond("503 Service Unavailable", [("Content-Length", "0")])
            return []
        if "Credential=revoked" in request.get("HTTP_AUTHORIZATION", ""):
            respond("403 Forbidden", [])
            return [b"<Error><Code>InvalidAccessKeyId</Code><Message>No</Message></Error>"]
        request.setdefault("HTTP_AUTHORIZATION", "AWS4-HMAC-SHA256 Credential=a/1/us-east-1/s3/a")
        return moto(request, respond)

    run_simple("127.0.0.1", port, logged, threaded=True)


if __name__ == "__main__":
    main(int(sys.argv[1]))


def forget_clients():
    """Each keeps the settings that it first met.

    s3fs never closes those that zarr uses, and their warning would fail whichever test came next.
    """
    from s3fs import S3FileSystem
    from zarr.core.sync import sync

    for client in list(S3FileSystem._cache.values()):
        if client.asynchronous and client._s3:
            sync(client._s3.close())
    S3FileSystem.clear_instance_cache()
