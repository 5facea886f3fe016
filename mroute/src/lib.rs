//! The MRT_ and MRT6_ socket API of Linux, safe to call.
