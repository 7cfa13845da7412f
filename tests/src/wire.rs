//! A second implementation of the wire format, so that the product is not checked against itself.

use std::time::{SystemTime, UNIX_EPOCH};

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use sha2::{Digest, Sha256};

#[derive(Clone)]
pub struct Key {
    signing: SigningKey,
    /// In base58.
    pub public: String,
}

impl Key {
    pub fn generate() -> Self {
        Self::from_seed(&random())
    }

    pub fn from_private(base58: &str) -> Self {
        Self::from_seed(bs58::decode(base58).into_vec().unwrap()[..32].try_into().unwrap())
    }

    fn from_seed(seed: &[u8; 32]) -> Self {
        let signing = SigningKey::from_bytes(seed);
        Self { public: bs58::encode(signing.verifying_key().as_bytes()).into_string(), signing }
    }

    pub fn private(&self) -> String {
        bs58::encode(self.signing.to_keypair_bytes()).into_string()
    }

    /// Puts the key and a signature in front of any bytes.
    pub fn sign(&self, body: &[u8]) -> Vec<u8> {
        [format!("{},{},", self.public, self.signature(body)).as_bytes(), body].concat()
    }

    /// In base58.
    pub fn signature(&self, bytes: &[u8]) -> String {
        bs58::encode(self.signing.sign(bytes).to_bytes()).into_string()
    }
}

/// `Message::new("ping").payload("hi").asking().sign(&key)`
#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    pub destination: String,
    pub time_ns: u64,
    pub id: Vec<u8>,
    pub verb: String,
    pub wants_reply: bool,
    pub payload: Vec<u8>,
}

impl Message {
    /// To `**`, sent now, with a random id.
    pub fn new(verb: &str) -> Self {
        Self {
            destination: "**".into(),
            time_ns: now_ns(),
            id: random::<12>().into(),
            verb: verb.into(),
            wants_reply: false,
            payload: Vec::new(),
        }
    }

    /// A reply as the original makes it, bound to no request.
    pub fn reply(payload: impl AsRef<[u8]>) -> Self {
        Self::new("reply").to("").payload(payload)
    }

    pub fn to(self, destination: &str) -> Self {
        Self { destination: destination.into(), ..self }
    }

    pub fn at(self, time_ns: u64) -> Self {
        Self { time_ns, ..self }
    }

    pub fn id(self, id: impl AsRef<[u8]>) -> Self {
        Self { id: id.as_ref().into(), ..self }
    }

    pub fn payload(self, payload: impl AsRef<[u8]>) -> Self {
        Self { payload: payload.as_ref().into(), ..self }
    }

    /// Asks for a reply.
    pub fn asking(self) -> Self {
        Self { wants_reply: true, ..self }
    }

    /// The payload.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.payload).into()
    }

    /// The bytes that the signature covers.
    pub fn body(&self) -> Vec<u8> {
        let Self { destination, time_ns, id, verb, wants_reply, payload } = self;
        let flag = if *wants_reply { 'Q' } else { '_' };
        [format!("{destination},{time_ns:x},{},{verb},{flag},", hex::encode(id)).as_bytes(), payload].concat()
    }

    pub fn sign(&self, key: &Key) -> Vec<u8> {
        key.sign(&self.body())
    }

    /// The signer's public key and the message, if it is spelled canonically and its signature holds.
    pub fn parse(bytes: &[u8]) -> Option<(String, Self)> {
        let mut fields = bytes.splitn(8, |&byte| byte == b',');
        let mut text = || str::from_utf8(fields.next()?).ok();
        let (signer, signature) = (text()?, text()?);
        let message = Self {
            destination: text()?.into(),
            time_ns: u64::from_str_radix(text()?, 16).ok()?,
            id: hex::decode(text()?).ok()?,
            verb: text()?.into(),
            wants_reply: text()? == "Q",
            payload: fields.next()?.into(),
        };
        let body = &bytes[signer.len() + signature.len() + 2..];
        let key = VerifyingKey::from_bytes(&bs58::decode(signer).into_vec().ok()?.try_into().ok()?).ok()?;
        key.verify_strict(body, &Signature::from_slice(&bs58::decode(signature).into_vec().ok()?).ok()?).ok()?;
        (message.body() == body).then(|| (signer.into(), message))
    }
}

pub fn now_ns() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_nanos() as u64
}

pub fn sha256_hex(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(Sha256::digest(bytes))
}

/// Where the replies to a signed message go, under the default subject.
pub fn reply_subject(request: &[u8]) -> String {
    format!("remaphore.{}", sha256_hex(request))
}

pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).unwrap();
    bytes
}
