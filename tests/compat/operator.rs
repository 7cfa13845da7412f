//! A NATS operator with one account, whose users have real `.creds` files.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use harness::creds_file;
use nkeys::KeyPair;
use serde_json::{Value, json};

pub struct Operator {
    key: KeyPair,
    account: KeyPair,
}

impl Operator {
    pub fn new() -> Self {
        Self { key: KeyPair::new_operator(), account: KeyPair::new_account() }
    }

    /// For a server that takes this operator's users and no others.
    pub fn server_config(&self) -> String {
        let limits = json!({"subs": -1, "data": -1, "payload": -1, "conn": -1, "wildcards": true});
        format!(
            "operator: \"{}\"\nresolver: MEMORY\nresolver_preload: {{ {}: \"{}\" }}",
            jwt(&self.key, &self.key.public_key(), json!({"nats": {"type": "operator"}})),
            self.account.public_key(),
            jwt(&self.key, &self.account.public_key(), json!({"nats": {"type": "account", "limits": limits}})),
        )
    }

    /// The text of a new user's `.creds` file. `rights` adds to the claims of one who may do anything.
    pub fn user(&self, rights: Value) -> String {
        self.user_until(rights, 0)
    }

    /// The same, until this Unix time. 0 is for ever.
    pub fn user_until(&self, rights: Value, expires: u64) -> String {
        let mut claims = json!({"type": "user", "subs": -1, "data": -1, "payload": -1});
        claims.as_object_mut().unwrap().extend(rights.as_object().unwrap().clone());
        let user = KeyPair::new_user();
        creds_file(&jwt(&self.account, &user.public_key(), json!({"nats": claims, "exp": expires})), &user)
    }
}

pub fn jwt(issuer: &KeyPair, subject: &str, mut claims: Value) -> String {
    claims["nats"]["version"] = 2.into();
    (claims["jti"], claims["iat"]) = ("test".into(), 1.into());
    (claims["iss"], claims["sub"]) = (issuer.public_key().into(), subject.into());
    let parts = [json!({"typ": "JWT", "alg": "ed25519-nkey"}), claims];
    let signed = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap()))
}
