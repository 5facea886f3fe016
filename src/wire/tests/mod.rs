mod amt;
mod bgp;
mod gmp;
mod mrd;
mod pim;
mod too_big;
