"""Random decisions around a centre, drawn so that one batch serves all the blocks at once."""

import numpy as np

from omlt_dca.engine.heuristics.menus.blocks import Blocks
from omlt_dca.engine.heuristics.moves import Moves
from omlt_dca.network.graph import Array


def sample(
    moves: Moves, blocks: Blocks, centre: Array, count: int, rng: np.random.Generator
) -> Array:
    """(decisions, count): samples, of which the first is the centre.

    In each sample, each block starts from rest, or draws back towards it, or varies the centre.
    With trees, in every other sample a block takes the shortest steps into about two random leaves.
    """
    centre, rest, shape = centre[:, None], moves.rest[:, None], (len(centre), count)
    width = np.bincount(blocks.owner)[blocks.owner, None]  # of each decision's block
    scale, style = rng.random((2, blocks.count, count))[:, blocks.owner]
    luck = rng.random(shape)
    steps = moves.span[:, None] * rng.uniform(-1, 1, shape) * 10 ** (-2.5 * scale**2)
    from_rest, drawn_back = style < 0.25, style < 0.4
    base = np.select([from_rest, drawn_back], [rest, centre + (rest - centre) * scale**2], centre)
    stepping = np.where(from_rest, 0.4 + 0.6 / width, 1.5 / width * (style > 0.35))
    u = base + steps * (luck < stepping)

    anchors = moves.anchors.draw(np.arange(len(u))[:, None], rng.random(shape))
    u = np.select([luck > 1 - 0.1 / width, luck > 1 - 0.2 / width], [rest, anchors], u)
    if moves.leaves:
        u[:, 1::2] = np.where(rng.random(shape) < 0.7 * scale, rest, centre)[:, 1::2]
        columns = np.tile(np.arange(1, count, 2), blocks.count)
        for _ in range(2):
            variables, steps = moves.leaves.jumps(u, columns, rng.random(len(columns)))
            depth, jump = np.nonzero(steps)
            u[variables[depth, jump], columns[jump]] += steps[depth, jump]
    rounded_outwards = np.rint(u + np.sign(u - centre) * 0.45)
    u = moves.clip(np.where(moves.whole[:, None], rounded_outwards, u))
    u[:, :1] = centre

    if (choices := moves.choices).count:
        ranks = rng.random(shape)
        ranks += centre * (rng.random((choices.count + 1, count)) < 0.6)[choices.of]
        ranks[:, :1] = centre + 1e-3 * ranks[:, :1]
        empty = choices.optional[choices.of, None] & (u == 0) & (style > 0.5)
        u = np.where(choices.of[:, None] >= 0, choices.winners(ranks) & ~empty, u)
    return u
