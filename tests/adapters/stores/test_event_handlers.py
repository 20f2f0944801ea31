"""The guard on an application's handlers is put in place by a client's first request, on whichever threads."""

import sys
from types import SimpleNamespace

from botocore.hooks import HierarchicalEmitter

from pdpstore_adapters.bucket import event_handlers


def test_a_second_thread_may_guard_the_client_at_any_point():
    def overtake(frame, event, _):
        if frame.f_code is event_handlers.guard.__code__:
            frame.f_trace_opcodes = True
            if next(countdown, None) == 0:
                event_handlers.guard(client)
            return overtake
        return None

    def handler(**_):
        pass

    for step in range(80):
        client = SimpleNamespace(meta=SimpleNamespace(events=HierarchicalEmitter()))
        client.meta.events.register("before-parameter-build.s3.PutObject", handler)
        countdown = iter(range(step, -1, -1))
        tracer = sys.gettrace()
        sys.settrace(overtake)
        try:
            event_handlers.guard(client)
        finally:
            sys.settrace(tracer)
        assert [found for _, found in event_handlers.parameter_handlers(client, "PutObject")] == [handler]
