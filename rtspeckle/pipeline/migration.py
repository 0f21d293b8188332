"""A run's state from the checkpoint of any release."""

from typing import Any

from rtspeckle.config.schema import Config
from rtspeckle.pipeline.epochs import cut_short
from rtspeckle.pipeline.state import State
from rtspeckle.plain import from_plain


def migrated(tree: dict[str, Any], config: Config) -> State:
    """All the sums are kept. A model that this release cannot use is learned afresh."""
    state = from_plain(State, tree)
    if "anisoplanatism" not in tree and state.learned is not None:
        state.anisoplanatism.add(state.learned, config.camera.wavelength_nm, state.photons)
    # Release 0.2.0 kept no description of the speckles, and knew a motion but no winds.
    sky = (tree.get("learned") or {}).get("sky", {})
    lacks_speckles = state.speckle_totals.used and not (state.weighted_speckles or state.learned)
    if lacks_speckles or sky.get("motion_gains") or sky.get("free_motion_rad2"):
        state.epochs = cut_short(state.epochs, state.added)
    return state
