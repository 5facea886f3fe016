//! What these scenarios need beyond the library.

mod dns;
mod nat;
mod state;
mod traffic;

pub use self::dns::{NameServer, reverse_name, write_zone};
pub use self::nat::translate_to_port;
pub use self::state::{expect_refusal, flows, gateway_state, relay_state, tunnels};
pub use self::traffic::{
    allow, burst_while_stopped, expect_delivery, expect_never, expect_stop, marker, payloads, tunnelled,
};
