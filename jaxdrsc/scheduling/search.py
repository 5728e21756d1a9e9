"""Solve one window: Clarabel's relaxation, then MIPs with cuts, each incumbent dispatched anew."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from jaxdrsc.scheduling.constraints.stability import Stability
from jaxdrsc.scheduling.cuts import Cuts, joined, no_cuts
from jaxdrsc.scheduling.dispatch import Dispatch, dispatch
from jaxdrsc.scheduling.menu import Commitments, Menu
from jaxdrsc.scheduling.model import Model
from jaxdrsc.scheduling.program import Program
from jaxdrsc.scheduling.solvers import mip_solver
from jaxdrsc.scheduling.solvers.highs import GrowingLp
from jaxdrsc.scheduling.window import Window
from jaxdrsc.study.model import Study


class Search:
    def __init__(self, model, window, solver, gap, seconds, progress=print):
        self.model, self.window, self.gap, self.progress = model, window, gap, progress
        self.t0=time.monotonic()
        self.mip, self.deadline = mip_solver(solver), time.monotonic() + seconds
        self.best=None; self.bound=-np.inf; self.cuts=no_cuts(window.layout.width); self.tried=set()
    @property
    def left(self): return self.deadline-time.monotonic()
    def log(self,l): self.progress(f"{time.monotonic()-self.t0:.2f} {l} {self.bound:.1f} {self.best and self.best.cost_per_h} cuts {len(self.cuts.node)}")
    def offer(self, x):
        online=x[:, self.window.layout['online']].round()+0.0
        if online.tobytes() in self.tried: return
        self.tried.add(online.tobytes())
        f=dispatch(self.model,self.window,online)
        if f and (not self.best or f.cost_per_h<self.best.cost_per_h): self.best=f
    def separate(self,x):
        parts=[self.model.lines.cuts(x),self.model.stability.cuts(self.window.layout,x)]
        c=joined([p._replace(tag=p.node) for p in parts]); self.cuts=joined([self.cuts,c]); return c
