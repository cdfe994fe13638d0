"""PyTorch's activations and common layers, each with the shape of its input."""

import torch
from torch import nn
from torch.nn import functional as F


class Call(nn.Module):
    """``function(x, *layers)``."""

    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, x):
        return self.function(x, *self.layers)


def _rollout(x, cell):
    state = None
    for step in x.unbind(1):
        state = cell(step, state)
    return state


def _from_state(x, layer):
    start = x[:, :1].transpose(0, 1)
    return layer(x, (start, 2 * start))


def _assigned(x):
    y = torch.zeros_like(x)
    y[:, 1:] = x[:, :-1]
    return y


_CAUSAL = nn.Transformer.generate_square_subsequent_mask(3)
_ATTENTION = {"d_model": 4, "nhead": 2, "dim_feedforward": 5, "batch_first": True}
_PLAIN = "CELU ELU GELU GLU Hardsigmoid Hardswish Hardtanh LeakyReLU LogSigmoid Mish PReLU ReLU"
_PLAIN += " ReLU6 RReLU SELU SiLU Sigmoid Softplus Softshrink Softsign Tanh Tanhshrink"
_PLAIN += " Identity Dropout AlphaDropout Flatten"
_FUNCTIONS = "abs atan asinh cos cosh erf erfc exp expm1 sin sinh square"
_REDUCTIONS = "amax amin cumsum logsumexp mean prod std var"

VECTOR, SEQUENCE, IMAGE, VOLUME = (1, 4), (1, 3, 4), (1, 4, 4, 6), (1, 2, 3, 3, 3)
MODULES = {
    **{name: (getattr(nn, name), VECTOR) for name in _PLAIN.split()},
    **{n: (lambda n=n: Call(getattr(torch, n)), VECTOR) for n in _FUNCTIONS.split()},
    **{
        n: (lambda n=n: Call(lambda x: getattr(torch, n)(x, 1)), VECTOR)
        for n in _REDUCTIONS.split()
    },
    **{
        n: (lambda n=n: Call(lambda x: getattr(torch, n)(x / 4)), VECTOR)
        for n in ("tan", "asin", "acos", "atanh")
    },
    **{
        n: (lambda n=n: Call(lambda x: getattr(torch, n)(x + 5)), VECTOR)
        for n in ("acosh", "log", "log1p", "log10", "rsqrt", "reciprocal")
    },
    "GELU tanh": (lambda: nn.GELU("tanh"), VECTOR),
    "Softplus beta": (lambda: nn.Softplus(10), VECTOR),
    "Threshold": (lambda: nn.Threshold(0.5, 0.5), VECTOR),
    "Softmax": (lambda: nn.Softmax(1), VECTOR),
    "Softmin": (lambda: nn.Softmin(1), VECTOR),
    "LogSoftmax": (lambda: nn.LogSoftmax(1), VECTOR),
    "Softmax2d": (nn.Softmax2d, IMAGE),
    "masked": (lambda: Call(lambda x: x * (x > 0)), VECTOR),
    "signed": (lambda: Call(lambda x: x.sign() * x.abs().log1p()), VECTOR),
    "where": (lambda: Call(lambda x: torch.where(x > 0, x, x.exp() - 1)), VECTOR),
    "huber": (lambda: Call(lambda x: F.huber_loss(x, 0 * x, reduction="none")), VECTOR),
    "max": (lambda: Call(lambda x: x.max(1).values), VECTOR),
    "clamp": (lambda: Call(lambda x: x.clamp(min=-x.abs() / 2)), VECTOR),
    "power": (lambda: Call(lambda x: x**3 + (x + 4) ** 1.5), VECTOR),
    "normalize": (lambda: Call(F.normalize), VECTOR),
    "assignment": (lambda: Call(_assigned), VECTOR),
    "roll": (lambda: Call(lambda x: x.roll(1, 1).flip(1).repeat_interleave(2, 1)), VECTOR),
    "Linear": (lambda: nn.Linear(4, 2), SEQUENCE),
    "Bilinear": (lambda: Call(lambda x, f: f(x, x), nn.Bilinear(4, 4, 2)), VECTOR),
    "Cosine": (lambda: Call(lambda x, f: f(x, x + 1), nn.CosineSimilarity()), VECTOR),
    "Distance": (lambda: Call(lambda x, f: f(x, 1 - x), nn.PairwiseDistance()), VECTOR),
    "weight_norm": (lambda: nn.utils.parametrizations.weight_norm(nn.Linear(4, 2)), VECTOR),
    "spectral_norm": (lambda: nn.utils.spectral_norm(nn.Linear(4, 2)), VECTOR),
    "BatchNorm1d": (lambda: nn.BatchNorm1d(4), VECTOR),
    "BatchNorm2d": (lambda: nn.BatchNorm2d(4), IMAGE),
    "LayerNorm": (lambda: nn.LayerNorm(4), SEQUENCE),
    "RMSNorm": (lambda: nn.RMSNorm(4), SEQUENCE),
    "GroupNorm": (lambda: nn.GroupNorm(2, 4), IMAGE),
    "InstanceNorm2d": (lambda: nn.InstanceNorm2d(4, affine=True), IMAGE),
    "LocalResponseNorm": (lambda: nn.LocalResponseNorm(3, 0.5), IMAGE),
    "Conv1d": (lambda: nn.Conv1d(3, 2, 3, padding=1, padding_mode="circular"), SEQUENCE),
    "Conv2d": (lambda: nn.Conv2d(4, 2, 2, padding="same", groups=2), IMAGE),
    "Conv3d": (lambda: nn.Conv3d(2, 2, 2), VOLUME),
    "ConvTranspose2d": (lambda: nn.ConvTranspose2d(4, 2, 3, 2, 1, 1), IMAGE),
    "MaxPool1d": (lambda: nn.MaxPool1d(2), SEQUENCE),
    "MaxPool2d": (lambda: nn.MaxPool2d(3, 2, ceil_mode=True), IMAGE),
    "AvgPool2d": (lambda: nn.AvgPool2d(3, 2, 1), IMAGE),
    "LPPool2d": (lambda: nn.LPPool2d(2, 2), IMAGE),
    "AdaptiveAvgPool2d": (lambda: nn.AdaptiveAvgPool2d((2, 3)), IMAGE),
    "AdaptiveAvgPool1d uneven": (lambda: nn.AdaptiveAvgPool1d(3), SEQUENCE),
    "AdaptiveMaxPool2d": (lambda: nn.AdaptiveMaxPool2d((2, 3)), IMAGE),
    "ReflectionPad2d": (lambda: nn.ReflectionPad2d(1), IMAGE),
    "ReplicationPad1d": (lambda: nn.ReplicationPad1d(2), SEQUENCE),
    "ConstantPad1d": (lambda: nn.ConstantPad1d((1, 2), 0.5), SEQUENCE),
    "Upsample": (lambda: nn.Upsample(scale_factor=2), IMAGE),
    "Upsample bilinear": (lambda: nn.Upsample((5, 7), mode="bilinear"), IMAGE),
    "PixelShuffle": (lambda: nn.PixelShuffle(2), IMAGE),
    "PixelUnshuffle": (lambda: nn.PixelUnshuffle(2), IMAGE),
    "ChannelShuffle": (lambda: nn.ChannelShuffle(2), IMAGE),
    "Unflatten": (lambda: nn.Unflatten(1, (2, 2)), VECTOR),
    "Unfold": (lambda: nn.Unfold(2), IMAGE),
    "Fold": (lambda: nn.Fold((1, 6), (1, 3)), SEQUENCE),
    "RNN": (lambda: nn.RNN(4, 3, 2, "relu", bidirectional=True, batch_first=True), SEQUENCE),
    "GRU": (lambda: nn.GRU(4, 3, 2, bidirectional=True, batch_first=True), SEQUENCE),
    "LSTM": (lambda: nn.LSTM(4, 3, 2, bidirectional=True, batch_first=True), SEQUENCE),
    "LSTM state": (lambda: Call(_from_state, nn.LSTM(4, 4, batch_first=True)), SEQUENCE),
    **{
        f"{n}Cell": (lambda n=n: Call(_rollout, getattr(nn, f"{n}Cell")(4, 3)), SEQUENCE)
        for n in ("RNN", "GRU", "LSTM")
    },
    "MultiheadAttention": (
        lambda: Call(lambda x, f: f(x, x, x), nn.MultiheadAttention(4, 2, batch_first=True)),
        SEQUENCE,
    ),
    "causal attention": (
        lambda: Call(lambda x: F.scaled_dot_product_attention(*[x[None]] * 3, is_causal=True)),
        SEQUENCE,
    ),
    "masked_fill": (
        lambda: Call(
            lambda x: (x @ x.transpose(1, 2)).masked_fill(_CAUSAL < 0, -torch.inf).softmax(-1)
        ),
        SEQUENCE,
    ),
    "masked_fill 1e9": (
        lambda: Call(lambda x: (x @ x.transpose(1, 2)).masked_fill(_CAUSAL < 0, -1e9).softmax(-1)),
        SEQUENCE,
    ),
    "TransformerEncoderLayer": (
        lambda: Call(lambda x, f: f(x, _CAUSAL), nn.TransformerEncoderLayer(**_ATTENTION)),
        SEQUENCE,
    ),
    "TransformerDecoderLayer": (
        lambda: Call(lambda x, f: f(x, x), nn.TransformerDecoderLayer(**_ATTENTION)),
        SEQUENCE,
    ),
}


def made(name):
    """The module, in evaluation mode with random weights, and an example input."""
    torch.manual_seed(0)
    make, shape = MODULES[name]
    module = make().eval()
    with torch.no_grad():
        for weights in module.parameters():
            weights.uniform_(-0.8, 0.8)
    return module, torch.rand(shape)
