mod amt;
mod gmp;
