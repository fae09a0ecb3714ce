//! The running daemon, through its sockets, its API and its signals.

mod api;
mod commands;
mod door;
mod durability;
mod key_transport;
mod network;
mod operation;
