"""The matcher: a transformer that looks at a whole head, and scores each cell for each nucleus.

Each of its rounds compares the nuclei with each other, corrects every position and colour, and
matches them with the atlas. The next round is told what that match left unexplained. So it learns
how neighbours move together, and what one microscope does to the colours.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import rankdata
from torch import Tensor, nn
from torch.nn import functional

from cender.core.errors import CenderError, one_line
from cender.core.types import Array
from cender.naming.atlas import Atlas
from cender.naming.heads import MIRROR
from cender.naming.matching import MatcherScores
from cender.naming.variation import T_DEGREES, Variation

WIDTH, HEADS, ROUNDS, WAVES = 64, 4, 4, 16
POSITION_GAIN, COLOUR_GAIN = 0.1, 3.0  # which bring µm and colour levels to a spread of about 1
VALUES, FEATURES = 6, 10  # a position and a colour; then the colour's ranks, and whether it is read
BALANCING_STEPS, CELL_SLACK = 3, 0.3
CORRECTION_GAIN, RESIDUAL_GAIN = 0.3, 3.0
NO_CELL_LOG_ODDS = -8.0  # at the start of training


def build_features(positions: Array, colours: Array | None) -> Array:
    """Return (N, FEATURES) from positions in the atlas's frame and any normalised colours."""
    features = np.zeros((len(positions), FEATURES), np.float32)
    features[:, :3] = POSITION_GAIN * positions
    if colours is not None:
        read = np.isfinite(colours).all(axis=1)
        levels = np.hstack([colours[read], rankdata(colours[read], axis=0) / max(read.sum(), 1)])
        features[read, 3:-1], features[read, -1] = COLOUR_GAIN * (levels - 0.5), 1
    return features


class MatcherOutput(NamedTuple):
    """For B heads of N nuclei. The last of the K + 1 columns stands for none of the K cells.

    Attributes:
        scores: (B, N, K + 1) the log probabilities of each nucleus by itself.
        rounds: The same after each round, once the nuclei have competed for the cells.
        mirrored: (B,) the log odds that the head is a mirror image.
    """

    scores: Tensor
    rounds: list[Tensor]
    mirrored: Tensor


def _to_tensor(values: Array) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)


class _CellDensity(nn.Module):
    """Each cell's Student-t distribution in the atlas, as weights on the powers of a value."""

    weights: Tensor
    peaks: Tensor

    def __init__(self, mean: Array, noise: Array) -> None:
        super().__init__()
        precision = np.linalg.inv(noise * T_DEGREES)
        pull = np.einsum("kij,kj->ki", precision, mean)
        weights = np.column_stack([precision.reshape(-1, 9), -2 * pull, (pull * mean).sum(axis=1)])
        peaks = 0.5 * np.linalg.slogdet(precision)[1]
        self.register_buffer("weights", _to_tensor(weights.T), persistent=False)
        self.register_buffer("peaks", _to_tensor(peaks - peaks.mean()), persistent=False)

    def forward(self, values: Tensor, sharpness: Tensor) -> Tensor:
        """Return how far the (B, N, K) log densities are below their peaks."""
        products = (values[..., None] * values[..., None, :]).flatten(-2)
        powers = torch.cat([products, values, torch.ones_like(sharpness)], -1) * sharpness
        return (T_DEGREES + 3) / 2 * torch.log1p((powers @ self.weights).relu())


class _NeighbourAttention(nn.Module):
    """Attention that prefers near nuclei, and also averages their values and residuals."""

    def __init__(self) -> None:
        super().__init__()
        self.project = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 3 * WIDTH))
        self.log_nearness = nn.Parameter(torch.linspace(-1.5, 1, HEADS))
        self.merge = nn.Linear(WIDTH + HEADS * 2 * VALUES, WIDTH)

    def forward(self, state: Tensor, values: Tensor, residuals: Tensor, present: Tensor) -> Tensor:
        query, key, content = (
            self.project(state).unflatten(2, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
        )
        # These columns add minus half the squared distance to each product of a query and a key.
        places = values[:, None, :, :3] * self.log_nearness.exp()[:, None, None]
        offset = -0.5 * places.square().sum(-1, keepdim=True) - 1e4 * ~present[:, None, :, None]
        query = torch.cat([query * (WIDTH / HEADS) ** -0.5, places, torch.ones_like(offset)], -1)
        key = torch.cat([key, places, offset], -1)
        raw = torch.cat([values, residuals], -1)[:, None].expand(-1, HEADS, -1, -1)
        content = torch.cat([content, raw], -1)
        # PyTorch's quick kernel needs all three to be equally wide.
        query, key = (functional.pad(x, (0, content.shape[3] - x.shape[3])) for x in (query, key))
        mean = functional.scaled_dot_product_attention(query, key, content, scale=1.0)
        relative = mean - functional.pad(values[:, None], (WIDTH // HEADS, VALUES))
        return self.merge(relative.transpose(1, 2).flatten(2))


class _Round(nn.Module):
    def __init__(self, log_sharpness: float) -> None:
        super().__init__()
        self.attend = _NeighbourAttention()
        self.think = nn.Sequential(
            nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 2 * WIDTH), nn.GELU(), nn.Linear(2 * WIDTH, WIDTH)
        )
        self.norm, self.query = nn.LayerNorm(WIDTH), nn.Linear(WIDTH, WIDTH)
        # Corrections of the values, the log sharpness of position and colour, and no cell's score.
        self.correct = nn.Linear(WIDTH, VALUES + 3)
        nn.init.zeros_(self.correct.weight)
        start = [0.0] * VALUES + [log_sharpness, log_sharpness, NO_CELL_LOG_ODDS]
        self.correct.bias.data = torch.tensor(start) / CORRECTION_GAIN


def _balance(scores: Tensor, present: Tensor) -> Tensor:
    """Let the nuclei compete for the cells, by Sinkhorn's scaling of rows and columns in turn."""
    shares = scores.exp() * present[..., None]
    columns = torch.ones_like(shares[:, :1])
    for _ in range(BALANCING_STEPS):
        rows = 1 / (shares @ columns.mT + 1e-6)
        columns = functional.pad(1 / ((rows.mT @ shares)[..., :-1] + CELL_SLACK), (0, 1), value=1.0)
    return scores + columns.log() - (shares @ columns.mT + 1e-6).log()


class MatcherNetwork(nn.Module):
    """Maps (B, N, FEATURES) and which of those nuclei are present to a `MatcherOutput`."""

    means: Tensor

    def __init__(self, atlas: Atlas) -> None:
        super().__init__()
        cells, positions = len(atlas), atlas.positions
        noise = np.tile(np.eye(3), (cells, 1, 1))
        colours = atlas.colours or Variation(np.full((cells, 3), 0.5), noise, noise)
        places, levels = POSITION_GAIN * positions.mean, COLOUR_GAIN * (colours.mean - 0.5)
        self.register_buffer("means", _to_tensor(np.hstack([places, levels])), persistent=False)
        self.by_position = _CellDensity(places, POSITION_GAIN**2 * positions.noise)
        self.by_colour = _CellDensity(levels, COLOUR_GAIN**2 * colours.noise)

        self.waves = nn.Parameter(torch.randn(3, WAVES))
        self.embed = nn.Sequential(
            nn.Linear(FEATURES + 2 * WAVES, WIDTH), nn.GELU(), nn.Linear(WIDTH, WIDTH)
        )
        self.rounds = nn.ModuleList(_Round(-1.5 + 1.2 * step / ROUNDS) for step in range(ROUNDS))
        self.report = nn.ModuleList(nn.Linear(WIDTH + VALUES + 2, WIDTH) for _ in range(ROUNDS))
        self.keys = nn.Parameter(0.05 * torch.randn(cells, WIDTH))
        self.contents = nn.Parameter(0.3 * torch.randn(cells, WIDTH))
        self.log_shares = nn.Parameter(_to_tensor(np.log(atlas.shares)))
        self.side = nn.Sequential(
            nn.LayerNorm(WIDTH), nn.Linear(WIDTH, WIDTH), nn.GELU(), nn.Linear(WIDTH, 1)
        )

    def _score(self, step: _Round, state: Tensor, values: Tensor, read: Tensor) -> Tensor:
        state = step.norm(state)
        shifts, logs, no_cell = (CORRECTION_GAIN * step.correct(state)).split([VALUES, 2, 1], -1)
        (places, levels), sharpness = (values + shifts).chunk(2, -1), logs.exp()
        query = torch.cat([step.query(state), torch.ones_like(read), read], -1)
        peaks = self.log_shares + self.by_position.peaks, self.by_colour.peaks
        scores = query @ torch.column_stack([self.keys, *peaks]).T
        scores = scores - self.by_position(places, sharpness[..., :1])
        scores = scores - self.by_colour(levels, sharpness[..., 1:] * read)
        return torch.cat([scores, no_cell], -1).log_softmax(-1)

    def forward(self, features: Tensor, present: Tensor) -> MatcherOutput:
        values, read = features[..., :VALUES], features[..., -1:]
        known = torch.cat([torch.ones_like(read), read], -1).repeat_interleave(3, -1)
        phases = values[..., :3] @ self.waves
        state = self.embed(torch.cat([features, phases.sin(), phases.cos()], -1))
        residuals, rounds = torch.zeros_like(values), []
        cells = torch.cat([self.contents, self.means], 1)
        step: _Round
        for step, report in zip(self.rounds, self.report, strict=True):  # type: ignore[assignment]
            state = state + step.attend(state, values, residuals, present)
            state = state + step.think(state)
            scores = self._score(step, state, values, read)
            rounds.append(_balance(scores, present))
            shares = (rounds[-1].exp() * present[..., None])[..., :-1]
            content, expected = (shares @ cells).split([WIDTH, VALUES], -1)
            matched, sureness = shares.sum(-1, keepdim=True), shares.square().sum(-1, keepdim=True)
            residuals = RESIDUAL_GAIN * known * (matched * values - expected)
            state = state + report(torch.cat([content, residuals, matched, sureness], -1))
        return MatcherOutput(scores, rounds, (self.side(state)[..., 0] * present).sum(1) / 10)


class NetworkMatcher:
    """A network as the `Matcher` that naming calls."""

    def __init__(self, network: nn.Module, atlas: Atlas) -> None:
        self._network, self._columns = network, np.append(atlas.twins, -1)

    @torch.no_grad()
    def __call__(self, positions: Array, colours: Array | None) -> MatcherScores:
        """Average the answers for the head and for its mirror image."""
        device = next(self._network.parameters()).device
        both = np.stack([build_features(positions * hand, colours) for hand in (1, MIRROR)])
        features = torch.from_numpy(both).to(device)
        output = self._network(features, torch.ones_like(features[..., 0], dtype=torch.bool))
        plain, mirrored = output.scores.cpu().double().numpy()
        scores = (plain + mirrored[:, self._columns]) / 2
        lead = float(output.mirrored[0] - output.mirrored[1]) / 2
        return MatcherScores(scores[:, :-1] - scores[:, -1:], lead)


def build_network(atlas: Atlas) -> MatcherNetwork:
    """Return the network with the atlas's weights, or with random ones if it has none."""
    network = MatcherNetwork(atlas)
    if atlas.matcher is not None:
        try:
            network.load_state_dict({key: _to_tensor(w) for key, w in atlas.matcher.items()})
        except RuntimeError as error:
            raise CenderError(
                f"The atlas's matcher does not fit its cells ({one_line(error)}); restore the "
                "atlas, or run `cender atlas` again."
            ) from None
    return network
