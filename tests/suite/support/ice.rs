//! The connectivity checks of a full ICE agent.

use mcx_gateway::internal::{
    control::spec::Local,
    stun::{AttributeType, Class, TransactionId, Writer},
};

/// The username fragment of every simulated far end, until it restarts ICE.
pub(crate) const FAR_UFRAG: &str = "them";

#[derive(Clone)]
pub(crate) struct Check {
    pub username: String,
    pub password: String,
    pub priority: Option<u32>,
    pub nominates: bool,
    pub role: AttributeType,
}

impl Check {
    pub(crate) fn nominating(local: &Local) -> Self {
        let ice = local.ice.as_ref().unwrap();
        Self {
            username: format!("{}:{FAR_UFRAG}", ice.ufrag.as_str()),
            password: ice.pwd.expose().to_owned(),
            priority: Some(1000),
            nominates: true,
            role: AttributeType::ICE_CONTROLLING,
        }
    }

    /// Each call is a new transaction.
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut writer = Writer::new(Class::Request, TransactionId(rand::random()))
            .attribute(AttributeType::USERNAME, self.username.as_bytes())
            .attribute(self.role, &[7; 8]);
        if let Some(priority) = self.priority {
            writer = writer.attribute(AttributeType::PRIORITY, &priority.to_be_bytes());
        }
        if self.nominates {
            writer = writer.attribute(AttributeType::USE_CANDIDATE, &[]);
        }
        writer.finish(self.password.as_bytes()).unwrap().to_vec()
    }
}
