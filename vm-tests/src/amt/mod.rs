//! AMT (RFC 7450): a codec, both far ends of a tunnel, and a network for them.

mod config;
mod fallback;
mod gateway;
mod message;
mod network;
mod relay;

pub use self::config::{GatewayConfig, RelayConfig};
pub use self::fallback::native_first;
pub use self::gateway::{MockGateway, inner_source};
pub use self::message::{Message, PORT, Proof};
pub use self::network::Internet;
pub use self::relay::{Heard, Manner, MockRelay};
