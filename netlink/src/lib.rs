//! Links, addresses, routes and tun devices, as Linux reports them.
