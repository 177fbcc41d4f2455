"""The adapter for dpnp, whose arrays live on SYCL devices. Small matrices take one launch."""

import ctypes
from collections.abc import Sequence
from functools import cache
from typing import Any

import dpctl
import dpctl.program
import dpctl.utils
import dpnp

from ._interface import Backend
from ._interface.engine import Array, Arrays, Shape
from ._interface.operation import Operation
from ._native.devices import Device, Launch, Layout
from ._native.generate import NAME, OPTIONS, Source


class DpnpBackend(Backend):
    def apply(self, operation: Operation, *operands: Array) -> Array:
        queue, dtype = operands[0].sycl_queue, operands[0].dtype
        result = None
        if all(x.sycl_queue == queue and x.dtype == dtype for x in operands):
            result = _device(queue.sycl_context, queue.sycl_device).run(operation, dtype, operands)
        return super().apply(operation, *operands) if result is None else result

    def from_host(self, values: Any, dtype: Any, like: Array) -> Array:
        if type(values) is float:  # a copy would wait for the queue
            return dpnp.full((), values, dtype=dtype, device=like.device)
        return super().from_host(values, dtype, like)

    def host_array(self, x: Array) -> Array:
        return x.asnumpy()


class _SyclDevice(Device):
    dialect = "opencl"

    def __init__(self, context: Any, device: Any) -> None:
        self.queue = dpctl.SyclQueue(context, device)  # for the probes
        super().__init__(f"{device.name.strip()} (dpnp)", device.local_mem_size)

    def compile(self, source: Source) -> Launch:
        if self.queue.backend != dpctl.backend_type.opencl:
            raise RuntimeError("they need OpenCL, which ONEAPI_DEVICE_SELECTOR=opencl:* selects")
        options = " ".join(OPTIONS[self.dialect])
        program = dpctl.program.create_program_from_source(self.queue, source.text, options)
        kernel = program.get_sycl_kernel(NAME)

        def launch(groups: int, arrays: Arrays, numbers: Sequence[int]) -> None:
            queue, memory = arrays[0].sycl_queue, [x.get_array().usm_data for x in arrays]
            arguments = [*memory, *map(ctypes.c_int64, numbers)]
            # dpnp's queues run out of order. Its manager holds the events that stand for a stream.
            order, sizes = dpctl.utils.SequentialOrderManager[queue], [source.threads]
            done = queue.submit_async(
                kernel, arguments, [groups * source.threads], sizes, order.submitted_events
            )
            order.add_event_pair(queue._submit_keep_args_alive(memory, [done]), done)

        return launch

    def empty(self, shape: Shape, like: Array) -> Array:
        return dpnp.empty_like(like, shape=shape, order="C")

    def layout(self, x: Array) -> Layout:
        array, parts = x.get_array(), 1 + (x.dtype.kind == "c")
        start = array._element_offset  # the public way, its SYCL interface, waits for the queue
        return Layout(tuple([parts * stride for stride in array.strides]), parts * start)

    def upload(self, values: Array) -> Array:
        return dpnp.asarray(values, sycl_queue=self.queue)

    def download(self, x: Array) -> Array:
        return x.asnumpy()


_device = cache(_SyclDevice)
DPNP = DpnpBackend(dpnp)
