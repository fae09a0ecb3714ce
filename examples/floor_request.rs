//! A handset asks for the floor under its client-server key (CSK), and the server grants it.

use std::error::Error;

use mcx_gateway::{
    floor::{
        frame::{App, Compound},
        mcpt::{self, Field, Message, MessageType},
    },
    keys::{Key, Mki, MkiForm, Purpose, Service},
    mikey::generate_key,
    srtp::{Receiver, Sender},
};

fn main() -> Result<(), Box<dyn Error>> {
    let csk = generate_key(Purpose::Csk, &mut rand::rng());
    let mut handset = Endpoint::new("handset", &csk)?;
    let mut server = Endpoint::new("server", &csk)?;

    let fields = [Field::Priority(5), Field::User("sip:alice@example.org")];
    server.receive(&mut handset.send(MessageType::Request, &fields)?)?;

    let fields = [Field::Duration(30), Field::Priority(5)];
    handset.receive(&mut server.send(MessageType::Granted, &fields)?)
}

/// One end of the hop.
struct Endpoint {
    name: &'static str,
    sender: Sender,
    receiver: Receiver,
}

impl Endpoint {
    fn new(name: &'static str, csk: &Key) -> Result<Self, Box<dyn Error>> {
        let master = csk.master_key(csk.cs_id(Service::Mcptt, true), csk.id.into());
        let mki = Mki::new(MkiForm::Short, csk.id, csk.id.into());
        Ok(Self {
            name,
            sender: Sender::new(&master, mki)?,
            receiver: Receiver::new(&master, mki)?,
        })
    }

    fn send(&mut self, kind: MessageType, fields: &[Field]) -> Result<Vec<u8>, Box<dyn Error>> {
        let mut packet = mcpt::encode(kind, false, self.sender.ssrc(), fields)?.to_vec();
        self.sender.protect_rtcp(&mut packet)?;
        Ok(packet)
    }

    fn receive(&mut self, packet: &mut [u8]) -> Result<(), Box<dyn Error>> {
        let datagram = self.receiver.unprotect_rtcp(packet)?;
        for app in Compound::parse(datagram)?.packets().filter_map(App::parse) {
            // Both directions share the master key, so our own packets are authentic too.
            if app.ssrc == self.sender.ssrc() {
                return Err("our own message was reflected".into());
            }
            let message = Message::decode(app)?;
            let fields: Vec<_> = message.fields().collect();
            println!("{} got {}: {fields:?}", self.name, message.kind);
        }
        Ok(())
    }
}
