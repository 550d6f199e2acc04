"""A device for machines that have none: PyTorch's ``PrivateUse1`` back end, computing on the CPU.

Like a GPU it refuses mixed devices and generators. It counts copies to the host, and can refuse
double precision as MPS does. Importing this changes PyTorch for good, so it needs its own process.
"""

from functools import partial
from types import SimpleNamespace

import torch
from lightning.pytorch.accelerators import AcceleratorRegistry, CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.trainer.connectors.accelerator_connector import _AcceleratorConnector
from torch.utils import backend_registration

from airfc_lightning.layers import wide

NAME = "standin"
backend_registration._setup_privateuseone_for_python_backend(NAME)
torch.autograd.set_multithreading_enabled(False)
DEVICE = torch.device(NAME, 0)
seen = SimpleNamespace(has_double=True, operations=0, host_copies=0, indices=[])

_ON_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_SET = torch.ops.aten.set_.source_Storage_storage_offset
_DATA, _CpuGenerator, _is_of_device = torch.Tensor.data, torch.Generator, {}
_DOUBLE = (torch.float64, torch.complex128)
_TAKE_CPU_INDICES = ("index", "index_put", "index_put_", "_index_put_impl_")
_library = torch.library.Library("aten", "IMPL")


def reset(has_double):
    """Start counting again, as CUDA with double precision or as MPS without."""
    vars(seen).update(has_double=has_double, operations=0, host_copies=0, indices=[])
    wide._holds_double.cache_clear()


def _alike(empty, storage, like):
    _SET.redispatch(_ON_CPU, empty, storage, like.storage_offset(), like.shape, like.stride())
    torch._C._set_conj(empty, like.is_conj())
    torch._C._set_neg(empty, like.is_neg())
    return empty


def _on_host(tensor):
    """The same memory as a CPU tensor."""
    empty = torch.empty(0, dtype=tensor.dtype, device="cpu")
    return _alike(empty, tensor.untyped_storage().host, tensor)


def _on_device(tensor):
    if tensor.dtype in _DOUBLE and not seen.has_double:
        raise TypeError(f"The {NAME} device has no {tensor.dtype}.")
    host = tensor.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(host.data_ptr(), DEVICE, host.nbytes())
    storage.host = host
    return _alike(torch._C._acc.create_empty_tensor((0,), tensor.dtype), storage, tensor)


def _compute(operator, name, *arguments, **options):
    given, strangers = {}, []

    def unwrapped(value):
        if isinstance(value, list | tuple):
            return [unwrapped(own) for own in value]
        if isinstance(value, torch.device):
            return torch.device("cpu")
        if isinstance(value, _CpuGenerator) and not _is_of_device.get(value._cdata):
            raise RuntimeError(f"{operator} got a generator of the CPU for the {NAME} device.")
        if not isinstance(value, torch.Tensor):
            return value
        if value.is_cpu:
            strangers.extend([value] * bool(value.ndim))
            return value
        given[id(host := _on_host(value))] = value
        return host

    def wrapped(value):
        if isinstance(value, list | tuple):
            return type(value)(map(wrapped, value))
        if not isinstance(value, torch.Tensor):
            return value
        if (own := given.get(id(value))) is None:
            return _on_device(value)
        if own.shape != value.shape or own.stride() != value.stride():  # It was resized.
            _alike(own, _on_device(value).untyped_storage(), value)
        return own

    seen.operations += 1
    inputs, keywords = unwrapped(arguments), {key: unwrapped(own) for key, own in options.items()}
    first = arguments[0] if arguments else None
    is_first_here = isinstance(first, torch.Tensor) and not first.is_cpu
    if strangers and name != "copy_" and not (name in _TAKE_CPU_INDICES and is_first_here):
        raise RuntimeError(f"{operator} got tensors on both {NAME} and the CPU.")
    with torch._C._AutoDispatchBelowADInplaceOrView():
        result = operator(*inputs, **keywords)
    if name == "copy_" and not is_first_here:
        seen.host_copies += 1
        if first.dtype in _DOUBLE and not seen.has_double:
            raise TypeError("MPS may widen before it copies. Move to the CPU first.")
        return first
    seen.host_copies += name in ("_local_scalar_dense", "equal", "nonzero")
    return wrapped(result)


def _register():
    has = torch._C._dispatch_has_kernel_for_dispatch_key
    for full in torch._C._dispatch_get_all_op_names():
        space, _, rest = full.partition("::")
        name, _, overload = rest.partition(".")
        is_convolution = name in ("convolution", "convolution_backward")
        if space != "aten" or not (has(full, "CPU") or is_convolution or name == "copy_"):
            continue
        operator = getattr(getattr(torch.ops.aten, name), overload or "default")
        if operator.is_view or name == "set_":  # These touch no data.
            _library.impl(rest, partial(operator.redispatch, _ON_CPU), "PrivateUse1")
        elif not has(full, "CompositeImplicitAutograd"):
            _library.impl(rest, partial(_compute, operator, name), "PrivateUse1")


class _AnyGenerator(type):
    # A back end that is written in Python cannot register a generator.
    def __call__(cls, device="cpu"):
        generator = _CpuGenerator()  # It draws what the CPU would, so results can be compared.
        _is_of_device[generator._cdata] = torch.device(device).type == NAME
        return generator

    def __instancecheck__(cls, value):
        return isinstance(value, _CpuGenerator)


class StandInAccelerator(CPUAccelerator):
    """``trainer.accelerator=standin``. It notes which indices it is asked for."""

    @staticmethod
    def parse_devices(devices):
        return devices if isinstance(devices, list) else [0]

    @staticmethod
    def get_parallel_devices(devices):
        seen.indices += devices
        return [DEVICE]

    def setup_device(self, device):
        pass


def _choose_strategy(connector, original=_AcceleratorConnector._choose_strategy):
    # Lightning's own choice puts every accelerator that it does not know on the CPU.
    is_ours = connector._accelerator_flag == NAME
    return SingleDeviceStrategy(DEVICE) if is_ours else original(connector)


def _set_data(tensor, value):
    """As between the CPU and a GPU, a tensor keeps its identity when it moves."""
    if tensor.device == value.device:
        return _DATA.__set__(tensor, value)
    moved = value.data.requires_grad_(tensor.requires_grad)
    moved.grad = None if tensor.grad is None else tensor.grad.to(value)
    return torch._C._swap_tensor_impl(tensor, moved)


def _clone(storage, original=torch.UntypedStorage.clone):
    if storage.device != DEVICE:
        return original(storage)
    return _on_device(
        torch.empty(0, dtype=torch.uint8).set_(original(storage.host))
    ).untyped_storage()


_register()
torch.standin.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
torch.Tensor.data = property(_DATA.__get__, _set_data)
torch._has_compatible_shallow_copy_type = lambda old, new: old.is_meta == new.is_meta
torch.UntypedStorage.clone = _clone
torch.Generator = _AnyGenerator("Generator", (), {})
AcceleratorRegistry.register(NAME, StandInAccelerator)
_AcceleratorConnector._choose_strategy = _choose_strategy
