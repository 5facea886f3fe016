//! The configuration tree of mcastd: loading, validation and canonical JSON.
