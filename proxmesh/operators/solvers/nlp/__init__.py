"""Proximal steps that are nonlinear programs. They need CasADi.

`program` states such a step and evaluates its functions, and `scaling` finds their natural units. `local` takes the
steps: by `newton` from the last one, and where that fails by `ipopt`.
"""
