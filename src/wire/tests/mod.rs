mod amt;
mod bgp;
mod gmp;
mod mdt;
mod mpls;
mod mrd;
mod pim;
mod too_big;
