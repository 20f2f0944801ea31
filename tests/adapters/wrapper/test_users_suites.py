"""What applications and their own test suites do with a wrapped client."""

import io
import pickle

import boto3
import pytest
from botocore.exceptions import ClientError, WaiterError
from moto import mock_aws

import pdpstore
from tests.harness.servers import new_session
from tests.harness.support import BLOCK, data

ONCE = {"Delay": 0, "MaxAttempts": 1}


@pytest.fixture(autouse=True)
def _no_endpoint(monkeypatch):
    monkeypatch.delenv("AWS_ENDPOINT_URL")


def test_one_line_makes_wrap_work_under_a_plain_mock():
    client = pdpstore.wrap(new_session().client("s3"))
    for content in (b"first test", b"second test"):
        with mock_aws():
            client.create_bucket(Bucket="photos")
            if content == b"second test":
                with pytest.raises(pdpstore.IntegrityError, match="forget"):
                    client.put_object(Bucket="photos", Key="a")
            vault = pdpstore.init("s3://photos", block_size=BLOCK, forget=True)
            client.put_object(Bucket="photos", Key="a", Body=content)
            assert vault.get("a") == content and vault.audit().verdict == "intact"


@mock_aws
def test_a_resource_is_set_up_used_and_torn_down_again_and_again():
    s3 = pdpstore.wrap(new_session().resource("s3"))
    for contents in ("objects", "object_versions"):
        bucket = s3.create_bucket(Bucket="photos")
        bucket.wait_until_exists(WaiterConfig=ONCE)
        vault = pdpstore.init("s3://photos", block_size=BLOCK, client=s3.meta.client)
        bucket.put_object(Key="-a", Body=b"content").wait_until_exists(WaiterConfig=ONCE)
        bucket.Object("b/c").copy_from(CopySource="photos/-a")
        bucket.Object("d").copy({"Bucket": "photos", "Key": "b/c"})
        assert [(o.key, o.size) for o in bucket.objects.page_size(1)] == [("-a", 7), ("b/c", 7), ("d", 7)]
        assert [o.get()["Body"].read() for o in bucket.object_versions.page_size(2)] == [b"content"] * 3
        assert vault.verify().objects == 3
        getattr(bucket, contents).all().delete()
        bucket.Object("d").wait_until_not_exists(WaiterConfig=ONCE)
        bucket.delete()
        bucket.wait_until_not_exists(WaiterConfig=ONCE)
        assert list(s3.buckets.all()) == []


def test_a_waiter_does_not_take_a_lost_object_for_a_deleted_one(mocked, pdpstore_host):
    mocked.put("a", b"content")
    with pytest.raises(WaiterError):
        mocked.s3.get_waiter("object_not_exists").wait(Bucket=mocked.bucket, Key="a", WaiterConfig=ONCE)
    pdpstore_host.drop("a")
    with pytest.raises(pdpstore.IntegrityError):
        mocked.s3.get_waiter("object_not_exists").wait(Bucket=mocked.bucket, Key="a", WaiterConfig=ONCE)


def test_errors_and_answers_can_be_pickled_for_another_process(mocked, pdpstore_host):
    answers = [mocked.put("a", data(2 * BLOCK)), mocked.s3.head_object(Bucket=mocked.bucket, Key="a")]
    assert pickle.loads(pickle.dumps(answers)) == answers
    pdpstore_host.corrupt("a", BLOCK)
    with pytest.raises(pdpstore.IntegrityError) as raised:
        mocked.s3.download_fileobj(mocked.bucket, "a", io.BytesIO())
    error = pickle.loads(pickle.dumps(raised.value))
    assert (str(error), error.key, error.ranges) == (str(raised.value), "a", [(BLOCK, 2 * BLOCK)])


def test_a_parameter_that_an_event_handler_takes_does_not_switch_the_wrapper_off(mocked, pdpstore_host):
    mocked.s3.meta.events.register("before-parameter-build.s3", lambda params, **_: params.pop("Trace", None))
    mocked.put("a", b"content", Trace="1")
    mocked.assert_intact(a=b"content")
    pdpstore_host.corrupt("a")
    with pytest.raises(pdpstore.IntegrityError):
        mocked.get("a", Trace="2")


def test_a_call_that_only_an_event_handler_completes_is_tracked(mocked):
    def default_bucket(params, **_):
        params.setdefault("Bucket", mocked.bucket)

    mocked.s3.meta.events.register("provide-client-params.s3", default_bucket)
    mocked.s3.put_object(Key="a", Body=b"content")
    assert mocked.vault.get("a") == mocked.s3.get_object(Key="a")["Body"].read() == b"content"
    mocked.s3.delete_object(Key="a")
    assert list(mocked.vault.list()) == []
    assert "Contents" not in mocked.s3.list_objects_v2(Bucket=mocked.bucket)


def test_a_key_that_no_vault_could_track_is_refused_as_s3_refuses_it(mocked):
    key = "k" * 1025
    with pytest.raises(ClientError, match="KeyTooLongError"):
        mocked.put(key, b"content")
    mocked.plain.put_object(Bucket=mocked.bucket, Key=key, Body=b"content")  # moto takes it
    with pytest.warns(pdpstore.UntrackedWarning):
        assert mocked.get(key) == b"content"
    mocked.s3.delete_objects(Bucket=mocked.bucket, Delete={"Objects": [{"Key": key}]})
    assert "Contents" not in mocked.s3.list_objects_v2(Bucket=mocked.bucket)


def test_an_asynchronous_session_is_refused_rather_than_left_unwrapped():
    session = type("Session", (boto3.Session,), {"__module__": "aioboto3.session"})()
    with pytest.raises(pdpstore.UsageError, match="async with"):
        pdpstore.wrap(session)
