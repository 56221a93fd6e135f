"""A primal-dual interior-point method."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from branchinfo.host import Host, Outcome
from branchinfo.result import Status
from branchinfo.subproblems.conic import Iterate
from branchinfo_adapters.barrier import start as starts
from branchinfo_adapters.barrier.steps import Newton

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point
    from branchinfo.run import Run

import os
E = lambda k, v: float(os.environ.get(k, v))
DEBUG=E("DEBUG",0)
KAPPA=E("KAPPA",0.01); EPS=E("EPS",1e-3); MAXIT=E("MAXIT",80); TAU=E("TAU",0.99); SAME=E("SAME",0); SOC=E("SOC",1); FIL=E("FIL",1)

@dataclass(frozen=True)
class Barrier(Host):
    tol: float = 1e-6
    handles_constraints: ClassVar[bool] = True
    tests_its_answer: ClassVar[bool] = False

    def solve(self, run: Run, start: Point) -> Outcome:
        warm = run.program.multipliers
        point = starts.inside(run, start, starts.PUSH if warm is None else starts.WARM_PUSH)
        if not math.isfinite(point.value):
            return Outcome(Status.FAILED)
        program = run.conic_program(point, structured=True)
        if program is None:
            return Outcome(Status.FAILED)
        if program.is_convex and warm is None:
            point = starts.inside(run, start, starts.CONVEX_PUSH)
        iterate = starts.first_iterate(program, point, warm)
        cones, n, k = program.cones, program.n, program.cones.size
        degree=max(cones.degree,1)
        last_shift, short = 0.0, 0
        close=0; floor = None; weights=0.0; history=[]
        lb,ub=run.program.lbx,run.program.ubx
        for it in range(int(MAXIT)):
            values, slacks, duals = iterate
            newton = Newton(program, iterate, last_shift)
            if floor is None:
                floor = 1e-4*min(1.0, max(abs(point.value), newton.gap) or 1.0)
            scale = max(abs(point.value), floor)
            target_gap = EPS*self.tol*scale
            err=None
            if newton.gap <= target_gap:
                err, comp = program.error(values, duals, newton.hessian)
                if DEBUG: print("   err",err,comp/scale)
                close+=1
                if (err <= 5e-2*self.tol and comp <= 10*target_gap or close>3 and err<1e-4) and run.program.maxcv(point) <= 0.01*run.ledger.settings.feastol:
                    return Outcome(Status.CONVERGED, point, err, hint=program.hint(duals))
            with run.solving_qp():
                newton.factorise(last_shift)
                if newton.shift == np.inf: break
                last_shift = newton.shift or last_shift/10
                mu=0.0
                exact = program.is_quadratic and (program.is_convex or not newton.shift)
                if cones.degree:
                    affine = newton.direction(0.0, refine=False)
                    sigma = min(newton.gap_after(affine)/newton.gap,1.0)**3
                    gap = max(sigma*newton.gap, 0.1*target_gap*.03**min(close,3))
                    if not exact:
                        error = abs(newton.residual@affine.z)+np.abs(newton.infeasibility)@np.abs(duals)
                        gap = max(gap, min(KAPPA*error*min(1,error/scale)**E("POW",0), 0.5*newton.gap))
                    mu = gap/degree
                    if err is not None and cones.count: d = newton.direction(newton.gap/degree)
                    else: d = newton.direction(mu, affine)
                else:
                    d = newton.direction(0.0)
            fraction = max(TAU, 1-min(newton.gap/scale,1)**.5) if not cones.count else TAU
            fraction=min(fraction,0.9999)
            ap, ad = newton.longest(d, fraction)
            if not exact and cones.degree and min(ap,ad)<E("PLAIN",0.3):
                d2 = newton.direction(mu); a2=newton.longest(d2,fraction)
                if a2[0]>ap*E("PL2",1): d,(ap,ad)=d2,a2
            if exact and (SAME or newton.hessian.any()): ap=ad=min(ap,ad)
            def trial(d,a):
                v=program.evaluate(values.z+a*d.z)
                s=slacks+a*d.slacks
                if not exact:
                    np.maximum(s[:cones.orthant],-v.rows[:cones.orthant],out=s[:cones.orthant])
                return v,s
            v,s=trial(d,ap); tries=0
            if not exact:
                def merit(v,s):
                    r=v.rows.copy(); r[:k]+=s
                    return v.objective+mu*cones.barrier(s), r
                phi,r0=merit(values,slacks)
                slope=values.gradient@d.z+mu*cones.barrier_slope(slacks,d.slacks)
                new=np.abs(duals+d.duals)
                weights=np.maximum(new,(weights+new)/2) 
                w=weights*1.1
                theta=w@np.abs(r0)
                if slope>0.9*theta and cones.degree:
                    d=newton.direction(mu); ap,ad=newton.longest(d,fraction); v,s=trial(d,ap)
                    slope=values.gradient@d.z+mu*cones.barrier_slope(slacks,d.slacks)
                if slope>0.5*theta>0: w=w*2*slope/theta; theta=2*slope
                rounding=1e-14*(abs(phi)+np.abs(values.gradient)@np.abs(values.z))
                history=[*history[-int(E("MEM",3)):],(values,slacks)] if FIL else [(values,slacks)]
                ref=None
                def ok(v,s,a):
                    nonlocal ref
                    p,r=merit(v,s)
                    if not np.isfinite(p+v.gradient.sum()+v.jacobian.data.sum()): return False,r
                    m=p+w@np.abs(r)-rounding-1e-4*a*min(slope-theta,0)
                    if m<=phi+theta: return True,r
                    if ref is None:
                        ref=max((lambda p,r:p+w@np.abs(r))(*merit(*h)) for h in history)
                    return m<=ref,r
                good,r=ok(v,s,ap)
                if not good and SOC and r.size and np.isfinite(r).all():
                    d2=newton.direction(mu,None,r0+r/ap - (1-ap)/ap*r0); a2,ad2=newton.longest(d2,fraction); a2=min(a2,ap)
                    v2,s2=trial(d2,a2)
                    if ok(v2,s2,a2)[0]: good,v,s,d,ap,ad=True,v2,s2,d2,a2,ad2
                while not good and tries<20:
                    ap/=2 if tries<3 else 4; tries+=1
                    v,s=trial(d,ap); good,r=ok(v,s,ap)
                if not good: break
            new=duals+ad*d.duals
            if not exact: new[k:]=duals[k:]+ap*d.duals[k:]
            if not np.isfinite(v.z.sum()+new.sum()): break
            iterate=Iterate(v,s,new)
            point=run.evaluate(v.z[:n].clip(lb,ub))
            if DEBUG: print(it,f"f {point.value:.10g} gap {newton.gap/scale:.1e} mu {mu*degree/scale:.1e} inf {np.abs(newton.infeasibility).max(initial=0):.1e} r {np.abs(newton.residual).max():.1e} a {ap:.3g} {ad:.3g} shift {newton.shift:.0e} tries {tries}")
            if not math.isfinite(point.value): break
            run.end_iteration(point, k, newton.gap/scale)
            short = short+1 if ap<0.05 else 0
            if short>=E("SHORT",6): break
        if not (newton.gap<=1e-5*scale and cones.degree and run.program.is_feasible(point,1e-6)): return Outcome(Status.FAILED)
        return Outcome(Status.STALLED, point, hint=program.hint(iterate.duals))
