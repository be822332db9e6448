"""The adapter for ISPCP (Salah and Kama 2017), and the only package that imports the `ispcp` library.

`adapter` is the `RoamingProtocol`: it calls peers through `client`, and `handlers` answers them. `credentials` and
`link_check` use `link-req`. `public_charger_info` and `admin` deal with ISPCP's own QR codes and invitations.
"""
