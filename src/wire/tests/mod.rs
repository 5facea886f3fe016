mod amt;
mod bgp;
mod gmp;
