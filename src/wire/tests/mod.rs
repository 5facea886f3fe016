mod amt;
mod bgp;
mod gmp;
mod mrd;
mod too_big;
