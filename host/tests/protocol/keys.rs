//! Keys as text, and which of a node's own keys may sign what.

use remaphore::protocol::keys::{PrivateKey, PublicKey, holds_private_key};
use remaphore::protocol::peers::{Identities, Identity};

use super::{key, verbs};

/// Each with the seed of its key, and its verbs. The first is the default.
fn identities(lines: &[(u8, &str)]) -> Identities {
    let all = lines.iter().map(|(seed, list)| Identity { key: key(*seed), verbs: verbs(list) });
    Identities::new(all.collect(), None).unwrap()
}

#[test]
fn a_private_key_is_recognised_wherever_it_stands() {
    let (secret, public) = (key(1).danger_reveal(), key(1).public().to_string());
    assert!(holds_private_key(&format!("node:{secret} [ping]")));
    assert!(!holds_private_key(&format!("node {public} {}", "z".repeat(87))));
    assert_eq!(secret.parse::<PublicKey>(), Err("this is a private key, where a public key belongs"));
    assert_eq!(public[..20].parse::<PublicKey>(), Err("the public key is not 32 bytes in base58"));
    assert_eq!(public.parse(), Ok(key(1).public().clone()));
}

#[test]
fn a_private_key_must_belong_to_its_public_key() {
    let parse = |public: u8| PrivateKey::parse(&key(1).danger_reveal(), key(public).public()).map(|own| own.sign(b""));
    assert_eq!(parse(1), Ok(key(1).sign(b"")));
    assert_eq!(parse(2), Err("the private key does not belong to the public key"));
}

#[test]
fn each_new_key_is_another() {
    assert_ne!(PrivateKey::generate().public(), PrivateKey::generate().public());
}

#[test]
fn a_chosen_identity_signs_only_its_own_verbs() {
    let own = identities(&[(1, "*"), (2, "ping")]);
    let signer = |verb, seed| own.for_verb(verb, Some(key(seed).public())).map(|key| key.public().clone());
    assert_eq!(signer("ping", 2), Ok(key(2).public().clone()));
    assert!(signer("stop", 2).unwrap_err().ends_with("may use [ping], and not the verb `stop`"));
    assert!(signer("ping", 3).unwrap_err().starts_with("the config has no identity"));
}

#[test]
fn narrowed_identities_gain_nothing_unless_the_default_is_gone() {
    let old = identities(&[(1, "ping"), (2, "ping")]);
    let may_stop = |newer| old.narrowed_to(&identities(newer)).for_verb("stop", None).is_ok();
    assert!(!may_stop(&[(1, "*"), (2, "*")]));
    assert!(may_stop(&[(2, "*")]));
}
