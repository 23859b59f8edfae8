"""Signals with a known truth: random walks, exact solutions and phantoms."""

from diffjax.models.planar_tensors import PlanarTensors
from diffjax.sims.brain import BrainPhantom, brain_phantom
from diffjax.sims.curves import tubes
from diffjax.sims.eigenmodes import Ball, Disc, Interval, Pore, Rectangle
from diffjax.sims.exact import exact_signal, hall_signal
from diffjax.sims.mesh import Mesh
from diffjax.sims.mixing import mixed_crossings
from diffjax.sims.packing import gamma_pack, hexagonal_pack, square_pack, swell
from diffjax.sims.packs import CylinderPack
from diffjax.sims.phantoms import Phantom, bundle_phantom, crossing_phantom
from diffjax.sims.recorded import RecordedWalk, record
from diffjax.sims.shapes import Cylinder, Ellipsoid, Free, Slab, Sphere
from diffjax.sims.simulation import Simulation, simulate
from diffjax.sims.substrate import Substrate
from diffjax.sims.tabulated import SimulatedModel, simulated_model
from diffjax.sims.waveforms import Waveform, ogse, pgse

__all__ = [
    "Ball",
    "BrainPhantom",
    "Cylinder",
    "CylinderPack",
    "Disc",
    "Ellipsoid",
    "Free",
    "Interval",
    "Mesh",
    "Phantom",
    "PlanarTensors",
    "Pore",
    "RecordedWalk",
    "Rectangle",
    "SimulatedModel",
    "Simulation",
    "Slab",
    "Sphere",
    "Substrate",
    "Waveform",
    "brain_phantom",
    "bundle_phantom",
    "crossing_phantom",
    "exact_signal",
    "gamma_pack",
    "hall_signal",
    "hexagonal_pack",
    "mixed_crossings",
    "ogse",
    "pgse",
    "record",
    "simulate",
    "simulated_model",
    "square_pack",
    "swell",
    "tubes",
]
