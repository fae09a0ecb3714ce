//! The running daemon, through its sockets, its API and its signals.

mod api;
mod auth;
mod commands;
mod durability;
mod events;
mod floor_commands;
mod handset;
mod hosts;
mod interworking;
mod key_custody;
mod key_history;
mod key_transport;
mod mikey_peers;
mod network;
mod ng;
mod operation;
mod partial_changes;
mod status;
mod video_load;
