//! PIM in virtual time.
