"""A GPU for the tests: the real one, or a stand-in that computes on the CPU under CUDA's rules.

Both count the operations that they are given, and the times that the host must wait for them.
"""

import collections
import contextlib
import types
import warnings
import weakref
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

CUDA = torch.device("cuda", 0)
#: These give the host a value, or a size that depends on values. linalg checks its status so.
READ_BACK = {
    *("_local_scalar_dense", "item", "is_nonzero", "equal", "allclose", "nonzero", "masked_select"),
    *("_unique2", "unique_dim", "unique_consecutive", "bincount", "_linalg_check_errors"),
    *("_linalg_svd", "_linalg_eigh"),
}
NO_KERNEL = ("empty", "_unsafe_view", "lift_fresh", "resize_", "squeeze_", "transpose_")


def launches(operator):
    return not operator.is_view and not any(word in operator.__name__ for word in NO_KERNEL)


class Count(TorchDispatchMode):
    operations = waits = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.operations += launches(operator)
        return operator(*args, **(kwargs or {}))


class RealCard:
    is_real = True

    @contextlib.contextmanager
    def counting(self):
        with warnings.catch_warnings(record=True) as said, Count() as count:
            warnings.simplefilter("always", UserWarning)
            torch.cuda.set_sync_debug_mode("warn")
            try:
                yield count
            finally:
                torch.cuda.set_sync_debug_mode("default")
        count.waits = sum("synchronizing CUDA operation" in str(item.message) for item in said)

    @contextlib.contextmanager
    def capped(self, size):
        """More memory than this is an error of torch's."""
        torch.cuda.empty_cache()
        torch.cuda.set_per_process_memory_fraction(size / torch.cuda.mem_get_info()[1])
        try:
            yield
        finally:
            torch.cuda.set_per_process_memory_fraction(1.0)


def storage_of(tensor):
    functorch = torch._C._functorch
    with torch._C.DisableTorchFunction():
        while functorch.is_functorch_wrapped_tensor(tensor):
            tensor = functorch.get_unwrapped(tensor)
        return None if tensor._is_zerotensor() else tensor.untyped_storage()


def tensors_in(items):
    if isinstance(items, list | tuple):
        return [tensor for item in items for tensor in tensors_in(item)]
    return [items] if isinstance(items, torch.Tensor) else []


class StandIn:
    """A tensor is on this card if its storage is in ``held``. No kernel of CUDA runs."""

    is_real = False

    def __init__(self):
        self.held = weakref.WeakSet()
        #: What torch has made inside one of its calls, such as the zeros of an unused gradient.
        #: It would be on the device of whatever it meets.
        self.adaptable = weakref.WeakSet()
        self.is_inside_torch = False
        self.memory = 16 * 2**30
        self.used = 0
        self.tally = collections.Counter()
        #: Where the result of the call in progress belongs, if that call names a device.
        self.target = None

    @contextlib.contextmanager
    def plugged_in(self):
        properties = lambda _: types.SimpleNamespace(total_memory=self.memory)
        with mock.patch("torch.cuda.get_device_properties", properties), _Calls(self), _Rules(self):
            yield self

    @contextlib.contextmanager
    def counting(self):
        before, count = self.tally.copy(), types.SimpleNamespace()
        yield count
        vars(count).update({key: self.tally[key] - before[key] for key in ("operations", "waits")})

    def capped(self, size):
        return mock.patch.object(self, "memory", int(size))

    def has(self, tensor):
        storage = storage_of(tensor)
        return storage is not None and storage in self.held

    def take(self, tensor):
        storage = storage_of(tensor)
        if storage is not None and storage not in self.held:
            self.held.add(storage)
            self.used += storage.nbytes()
            weakref.finalize(storage, self._free, storage.nbytes())
            if self.used > self.memory:
                raise torch.OutOfMemoryError(f"CUDA out of memory: {self.used:,} bytes are held")
        return tensor

    def _free(self, size):
        self.used -= size

    @contextlib.contextmanager
    def making(self, on_card):
        before, self.target = self.target, on_card
        try:
            yield
        finally:
            self.target = before

    def moved(self, tensor, to_card):
        if self.has(tensor) == to_card:
            return tensor
        self.tally["waits"] += tensor.numel() > 0
        with self.making(to_card):
            return _Transfer.apply(tensor, self, to_card)


class _Transfer(torch.autograd.Function):
    """Derivatives cross in the other direction, as they do between real devices."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor, card, to_card):
        return tensor.clone()

    @staticmethod
    def setup_context(context, inputs, output):
        _, context.card, context.to_card = inputs

    @staticmethod
    def backward(context, gradient):
        return context.card.moved(gradient, not context.to_card), None, None

    @staticmethod
    def jvp(context, tangent, *_):
        return context.card.moved(tangent, context.to_card)


def _names_card(device):
    return torch.device(device).type == "cuda"


class _Calls(TorchFunctionMode):
    """What Python asks of a tensor: its device, its values, or a copy elsewhere."""

    def __init__(self, card):
        super().__init__()
        self.card = card

    def __torch_function__(self, function, types, args=(), kwargs=None):
        card, kwargs, name = self.card, dict(kwargs or {}), getattr(function, "__name__", "")
        on_card = bool(args) and isinstance(args[0], torch.Tensor) and card.has(args[0])
        if name == "__get__" and on_card:
            answers = {"device": CUDA, "is_cuda": True, "is_cpu": False}
            if (asked := getattr(function.__self__, "__name__", "")) in answers:
                return answers[asked]
        if name in ("to", "cpu", "cuda"):
            return self._to(args[0], [*args[1:], *kwargs.values()] if name == "to" else [name])
        if name in ("numpy", "__array__") and on_card and not kwargs.get("force"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        card.tally["waits"] += on_card and name in ("numpy", "tolist")
        if name == "numpy" and on_card:
            return function(*args, **kwargs).copy()
        if name == "__deepcopy__":
            with card.making(on_card):
                return function(*args)
        device = None if name in ("device", "_parse_to") else kwargs.get("device")
        if device is not None and _names_card(device):
            kwargs["device"] = "cpu"
        wanted = on_card if device is None else _names_card(device)
        if name in ("tensor", "new_tensor", "as_tensor"):
            with card.making(False if name != "as_tensor" else None):
                made = function(*args, **kwargs)
            return card.moved(made, wanted)
        if device is not None:
            with card.making(wanted):
                return function(*args, **kwargs)
        operands = tensors_in(args)
        card.is_inside_torch = any(map(card.has, operands))
        try:
            result = function(*args, **kwargs)
        finally:
            card.is_inside_torch = False
        for own in tensors_in(result):
            if (storage := storage_of(own)) is not None and storage in card.adaptable:
                card.adaptable.discard(storage_of(own))
                card.take(own)
        return result

    def _to(self, tensor, options):
        to_card = self.card.has(tensor)
        for option in options:
            if isinstance(option, torch.Tensor):
                tensor, to_card = tensor.to(option.dtype), self.card.has(option)
            elif isinstance(option, torch.dtype):
                tensor = tensor.to(option)
            elif isinstance(option, str | torch.device):
                to_card = _names_card(option)
            elif option is True:
                tensor = tensor.clone()
        return self.card.moved(tensor, to_card)


class _Rules(TorchDispatchMode):
    """Operands must share a device, but for scalars, indices and the two sides of a copy."""

    def __init__(self, card):
        super().__init__()
        self.card = card

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        card, kwargs, name = self.card, kwargs or {}, operator.overloadpacket.__name__
        operands = [
            own for own in tensors_in((args, *kwargs.values())) if storage_of(own) is not None
        ]
        operands = [own for own in operands if storage_of(own) not in card.adaptable]
        elsewhere = [own for own in operands if not card.has(own)]
        on_card = len(elsewhere) < len(operands)
        if on_card and card.target is None:
            self._check(name, args, kwargs, elsewhere)
            card.tally["operations"] += launches(operator)
        result = operator(*args, **kwargs)
        stays = name == "copy_" or (card.target is not None and operator.is_view)
        if not stays and (on_card if card.target is None else card.target):
            card.tally["operations"] += card.target is not None and launches(operator)
            for own in tensors_in(result):
                card.adaptable.discard(storage_of(own))
                card.take(own)
        for storage in filter(None, map(storage_of, tensors_in(result))):
            if operands:
                card.adaptable.discard(storage)
            elif card.is_inside_torch and card.target is None:
                card.adaptable.add(storage)
        return result

    def _check(self, name, args, kwargs, elsewhere):
        tally = self.card.tally
        uploads = [own for own in elsewhere if own.ndim]
        if name == "copy_":
            if storage_of(args[0]) in self.card.adaptable:
                self.card.take(args[0])
            tally["waits"] += bool(uploads) or not self.card.has(args[0])
            return
        if name in ("index", "index_put", "index_put_", "_index_put_impl_"):
            if not self.card.has(args[0]):
                raise RuntimeError("indices should be either on cpu or on the same device")
            indices = tensors_in(args[1])
            tally["waits"] += any(i.dtype == torch.bool or not self.card.has(i) for i in indices)
            uploads = [own for own in uploads if not any(own is index for index in indices)]
        if uploads:
            raise RuntimeError(f"Expected all tensors to be on the same device ({name}, cuda:0)")
        sized_by_values = name == "repeat_interleave" and kwargs.get("output_size") is None
        tally["waits"] += name in READ_BACK or sized_by_values


class _Recording(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        self.calls.append((operator, args, kwargs or {}, result))
        return result


def recorded(card):
    """A stand-in for the capture of a graph: it replays the same operations on the same memory."""

    def capture(function, example):
        inputs = [tensor.clone() for tensor in example]
        with card.counting() as count, _Recording() as recording:
            outputs = function(inputs)

        def replay(tensors):
            with torch.no_grad():
                for own, given in zip(inputs, tensors, strict=True):
                    own.copy_(given)
                with torch._C.DisableTorchFunction(), _disable_current_modes():
                    for operator, args, kwargs, result in recording.calls:
                        if launches(operator):
                            again = tensors_in(operator(*args, **kwargs))
                            for own, new in zip(tensors_in(result), again, strict=True):
                                own.copy_(new.reshape(own.shape).clone())
                return [tensor.clone() for tensor in outputs]

        return None if count.waits else replay

    return capture
