"""CasADi's `Opti` problems as operators. A problem is compiled once, and read again only for its parameters.

`conversion` checks the user's arguments, `symbols` names the variables and parameters and reads their values, and
`operator` is the result.
"""
