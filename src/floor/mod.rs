//! Media plane control messages (TS 24.380) and the floor control server.

pub mod frame;
pub mod mcmc;
pub mod mcpc;
pub mod mcpt;
pub mod server;
