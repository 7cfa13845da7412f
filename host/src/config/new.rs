//! Writing a new config.

use crate::protocol::PrivateKey;

pub struct NewConfig<'a> {
    pub servers: &'a [String],
    pub credentials: &'a str,
    pub subject: &'a str,
    pub destination: &'a str,
    pub verbs: &'a str,
}

impl NewConfig<'_> {
    /// The text of a config with a new key, in the plain form that the original reads too.
    pub fn write(&self) -> String {
        let Self { credentials, subject, destination, verbs, .. } = self;
        let servers: String = self.servers.iter().map(|server| format!("server: {server}\n")).collect();
        let key = PrivateKey::generate();
        let (public, private) = (key.public(), key.danger_reveal());
        format!(
            "{servers}credentials: {credentials}\nsubject: {subject}\ndefault_identity: {public}\n\
             destination: {destination}\nallow_skew: 5s\n\n\
             [ Identities ]\n{public} {private} [{verbs}]\n\n[ Peers ]\n"
        )
    }
}
