//! Derives the SRTP master keys and MKIs of two talkers from one group master key (GMK).

use mcx_gateway::keys::{HexError, Key, Mki, MkiForm, Purpose, Service};

fn main() -> Result<(), HexError> {
    // MIKEY-SAKKE delivers these three values: see the example `mikey_sakke`.
    let id = "00112233".parse()?;
    let tgk = "000102030405060708090a0b0c0d0e0f".parse()?;
    let rand = "101112131415161718191a1b1c1d1e1f".parse()?;
    let gmk = Key::new(id, Purpose::Gmk, tgk, rand);
    println!("{} {}", gmk.purpose, gmk.id);

    let session = gmk.cs_id(Service::Mcptt, true);
    for user in ["sip:alice@example.org", "sip:bob@example.org"] {
        let guk_id = gmk.guk_id(user);
        let master = gmk.master_key(session, guk_id);
        println!("{user}");
        println!("  MKI         {}", Mki::new(MkiForm::Long, gmk.id, guk_id));
        // A real program never prints these.
        println!("  master key  {}", hex::encode(master.key.expose()));
        println!("  master salt {}", hex::encode(master.salt.expose()));
    }
    Ok(())
}
