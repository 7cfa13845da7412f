//! Ed25519 keys and their base58 spelling.

use std::fmt;
use std::str::FromStr;

use ed25519_dalek::{Signature, Signer, SigningKey, Verifier, VerifyingKey};
use serde::{Deserialize, Serialize};

/// The longest base58 spellings of 32 and of 64 bytes.
pub const KEY_CHARS: usize = 44;
pub const SIGNATURE_CHARS: usize = 88;

/// Decodes exactly `N` bytes. Base58 decoding is quadratic, so the length is checked first.
pub fn decode<const N: usize>(text: &[u8]) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    (text.len() <= SIGNATURE_CHARS && bs58::decode(text).onto(&mut bytes[..]) == Ok(N)).then_some(bytes)
}

/// bs58 took a twentieth of a reply's time for this. It still reads what others send, since it is safe Rust.
pub fn encode_signature(signature: &[u8; 64]) -> Vec<u8> {
    let mut text = [0; SIGNATURE_CHARS];
    let length = five8::encode_64(signature, &mut text);
    text[..length.into()].to_vec()
}

/// Whether one of the words in `text` is a private key.
pub fn holds_private_key(text: &str) -> bool {
    let is_private =
        |word: &str| decode(word.as_bytes()).is_some_and(|pair| SigningKey::from_keypair_bytes(&pair).is_ok());
    text.split(|char: char| !char.is_ascii_alphanumeric()).any(|word| word.len() > KEY_CHARS && is_private(word))
}

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the operating system provides random bytes");
    bytes
}

/// Bytes have one base58 spelling, so keys can be compared as text, without decoding.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PublicKey {
    bytes: [u8; 32],
    text: Box<str>,
}

impl PublicKey {
    pub fn bytes(&self) -> &[u8; 32] {
        &self.bytes
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// None for bytes that are no curve point, and for a weak key, which anyone could sign for.
    pub fn verifier(&self) -> Option<VerifyingKey> {
        VerifyingKey::from_bytes(&self.bytes).ok().filter(|key| !key.is_weak())
    }

    pub fn has_signed(&self, bytes: &[u8], signature: &[u8; 64]) -> bool {
        self.verifier().is_some_and(|key| key.verify(bytes, &Signature::from_bytes(signature)).is_ok())
    }
}

impl TryFrom<String> for PublicKey {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<PublicKey> for String {
    fn from(key: PublicKey) -> Self {
        key.text.into()
    }
}

impl FromStr for PublicKey {
    type Err = &'static str;

    /// The error never quotes the text: it may be a private key in the wrong place.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match decode(text.as_bytes()) {
            Some(bytes) => Ok(Self { bytes, text: text.into() }),
            None if decode::<64>(text.as_bytes()).is_some() => Err("this is a private key, where a public key belongs"),
            None => Err("the public key is not 32 bytes in base58"),
        }
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

/// Has neither `Debug` nor `Display`, so that it cannot slip into a log.
#[derive(Clone)]
pub struct PrivateKey {
    secret: SigningKey,
    public: PublicKey,
}

impl PrivateKey {
    pub fn generate() -> Self {
        Self::from_seed(&random())
    }

    pub fn from_seed(seed: &[u8; 32]) -> Self {
        let secret = SigningKey::from_bytes(seed);
        let bytes = secret.verifying_key().to_bytes();
        let text = bs58::encode(bytes).into_string().into();
        Self { secret, public: PublicKey { bytes, text } }
    }

    pub fn parse(text: &str, public: &PublicKey) -> Result<Self, &'static str> {
        let pair = decode(text.as_bytes()).ok_or("the private key is not 64 bytes in base58")?;
        match SigningKey::from_keypair_bytes(&pair) {
            Ok(secret) if secret.verifying_key().as_bytes() == public.bytes() => {
                Ok(Self { secret, public: public.clone() })
            }
            _ => Err("the private key does not belong to the public key"),
        }
    }

    pub fn public(&self) -> &PublicKey {
        &self.public
    }

    pub fn sign(&self, bytes: &[u8]) -> [u8; 64] {
        self.secret.sign(bytes).to_bytes()
    }

    /// The secret as a config file holds it.
    pub fn danger_reveal(&self) -> String {
        bs58::encode(self.secret.to_keypair_bytes()).into_string()
    }
}
