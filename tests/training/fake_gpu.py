"""A stand-in for CUDA that computes on the CPU, and is as strict about where tensors are.

Meta tensors have no values, so they cannot follow code that looks at any, as voting does.
"""

import warnings

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

GPU, CPU = torch.device("cuda:0"), torch.device("cpu")
TO_NUMPY = (Tensor.numpy, Tensor.__array__)


class WrongDevice(Exception):
    pass


def location_of(tensor):
    # Kept on the storage, so that views share it.
    return getattr(tensor.untyped_storage(), "location", "host")


def set_location(tensor, location):
    tensor.untyped_storage().location = location
    return tensor


class FakeGpu(TorchFunctionMode):
    """For the thread that enters it. A convolution over more than `room` images does not fit."""

    def __init__(self, room=torch.inf):
        super().__init__()
        self.room, self.passes, self.uploads = room, [], set()

    def __enter__(self):
        warnings.filterwarnings("ignore", ".*Disabling autocast")  # pytest restores the filters
        return super().__enter__()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function == Tensor.device.__get__:
            return GPU if location_of(args[0]) == "gpu" else CPU
        if function is Tensor.pin_memory:
            assert location_of(args[0]) != "gpu"
            return set_location(args[0].clone(), "pinned")
        if function is Tensor.cpu:
            return args[0].clone()
        if function is Tensor.to and (target := kwargs.get("device", args[1])) in (GPU, CPU):
            return self._move(args[0], target, kwargs.get("non_blocking", False))
        if function in (Tensor.data.__set__, torch._has_compatible_shallow_copy_type):
            return function(*args)
        on_gpu = self._is_on_gpu(function, args, kwargs)
        if kwargs.get("device") is not None and function is not torch._C._nn._parse_to:
            on_gpu, kwargs["device"] = kwargs["device"] == GPU, CPU
        if function is torch.conv2d and on_gpu:
            if len(args[0]) > self.room:
                raise torch.OutOfMemoryError("CUDA out of memory.")
            self.passes.append(tuple(args[0].shape))
        result = function(*args, **kwargs)
        for leaf in tree_leaves(result):
            if on_gpu and isinstance(leaf, Tensor):
                set_location(leaf, "gpu")
        return result

    def _move(self, tensor, target, non_blocking):
        if target == CPU:
            return tensor.clone()
        if location_of(tensor) != "gpu":
            self.uploads.add((location_of(tensor), non_blocking))
        return set_location(tensor.clone(), "gpu")

    def _is_on_gpu(self, function, args, kwargs):
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        if not any(location_of(tensor) == "gpu" for tensor in tensors):
            return False
        if function in TO_NUMPY:
            raise WrongDevice("NumPy cannot see a GPU's memory")
        # As in CUDA, single numbers may stay on the CPU.
        if any(location_of(tensor) != "gpu" and tensor.ndim for tensor in tensors):
            raise WrongDevice(f"{function.__name__} was given tensors on two devices")
        return True
