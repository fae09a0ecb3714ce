//! A simulated handset or server on real loopback sockets.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket},
    time::Duration,
};

use serde_json::{Value, json};

use super::{ControlEnd, Error, NamedKey, floor_message, floor_messages};
use crate::{
    floor::mcpt::{Field, MessageType},
    srtp::{MAX_PACKET_LEN, PacketBuffer},
};

/// Only a failure waits this long.
const PATIENCE: Duration = Duration::from_secs(20);

/// A socket, and the gateway's port that it talks to.
#[derive(Debug)]
pub struct Line {
    pub socket: UdpSocket,
    pub address: SocketAddr,
    pub gateway: SocketAddr,
}

impl Line {
    pub fn new() -> io::Result<Self> {
        Self::on(Ipv4Addr::LOCALHOST.into())
    }

    pub fn on(ip: IpAddr) -> io::Result<Self> {
        let socket = UdpSocket::bind((ip, 0))?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let address = socket.local_addr()?;
        Ok(Self {
            socket,
            address,
            gateway: address,
        })
    }

    pub fn send(&self, packet: &[u8]) -> io::Result<()> {
        self.socket.send_to(packet, self.gateway).map(drop)
    }

    pub fn receive(&self) -> Result<Vec<u8>, Error> {
        let mut packet = vec![0; 2 * MAX_PACKET_LEN];
        let len = self.socket.recv(&mut packet).map_err(|error| {
            Error::Unexpected(format!("no packet came to {}: {error}", self.address))
        })?;
        packet.truncate(len);
        Ok(packet)
    }

    /// What has arrived so far.
    pub fn waiting(&self) -> io::Result<Vec<Vec<u8>>> {
        self.socket.set_nonblocking(true)?;
        let packets = std::iter::from_fn(|| self.receive().ok()).collect();
        self.socket.set_nonblocking(false).map(|()| packets)
    }
}

#[derive(Debug)]
pub struct Station {
    pub media: Line,
    pub floor: Line,
    pub control: ControlEnd,
    key_name: String,
}

impl Station {
    pub fn new(key: &NamedKey) -> io::Result<Self> {
        Self::on(Ipv4Addr::LOCALHOST.into(), key)
    }

    pub fn on(ip: IpAddr, key: &NamedKey) -> io::Result<Self> {
        Ok(Self {
            media: Line::on(ip)?,
            floor: Line::on(ip)?,
            control: ControlEnd::new(&key.key),
            key_name: key.name.clone(),
        })
    }

    /// Its hop in a call's document.
    pub fn hop(&self) -> Value {
        json!({"media": self.media.address, "floor": self.floor.address, "floor_key": self.key_name})
    }

    /// Takes the gateway's addresses from its hop in a reply.
    pub fn connect(&mut self, hop: &Value) -> Result<(), Error> {
        let address = |name: &str| hop["local"][name].as_str()?.parse().ok();
        let addresses = address("media")
            .zip(address("floor"))
            .ok_or_else(|| Error::Unexpected(format!("a hop has no local addresses: {hop}")))?;
        (self.media.gateway, self.floor.gateway) = addresses;
        Ok(())
    }

    /// Sends a floor control message, and returns the packet.
    pub fn say(&mut self, kind: MessageType, fields: &[Field]) -> Result<PacketBuffer, Error> {
        let packet = self.control.seal(&floor_message(kind, fields))?;
        self.floor.send(&packet)?;
        Ok(packet)
    }

    /// Skips floor control messages up to one of this kind. Returns it as it came, and opened.
    pub fn expect(&self, kind: MessageType) -> Result<(Vec<u8>, PacketBuffer), Error> {
        loop {
            let packet = self
                .floor
                .receive()
                .map_err(|error| Error::Unexpected(format!("waiting for {kind}: {error}")))?;
            let plain = self.control.open(&packet)?;
            if floor_messages(&plain).any(|message| message.kind == kind) {
                return Ok((packet, plain));
            }
        }
    }
}
