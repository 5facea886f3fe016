mod amt;
mod bgp;
mod gmp;
mod mdt;
mod mrd;
mod pim;
mod too_big;
