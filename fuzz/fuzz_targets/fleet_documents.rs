//! Any bytes as a token, a pin, a selector or a signed document: no panic, and nothing unsigned counts.

#![no_main]

use std::sync::LazyLock;

use remaphore_fuzz::protocol::fleet::{
    ContentHash, Header, Invite, JoinRequest, Part, Pin, ProvenRequest, Query, Revision, Selector, Signed, Signers,
    Token, Word,
};
use remaphore_fuzz::protocol::keys::PrivateKey;

/// No seed has a signature of its signer's.
static LIVE: LazyLock<Revision> = LazyLock::new(|| {
    let keys = [("admin".into(), PrivateKey::from_seed(&[7; 32]).public().clone())].into();
    let signed = Signed::new(Header {
        fleet: "acme".into(),
        id: ContentHash::of(b""),
        number: 1,
        previous: None,
        time_ns: 1,
        expires_after_ns: None,
        signers: Signers { keys, threshold: 1 },
        rules: Part::of(b""),
    });
    Revision::pinned(&Pin { fleet: "acme".into(), number: 1, hash: signed.hash() }, signed.text().as_bytes()).unwrap()
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // The fuzzer cannot find a hash, so `$I` and `$P` stand for the fleet's id and for the live revision.
    let text = String::from_utf8_lossy(bytes);
    let text = text.replace("$I", &LIVE.header().id.to_string()).replace("$P", &LIVE.hash().to_string());
    let _ = (Token::parse(&text), text.parse::<Pin>());
    if let Ok(selector) = text.parse::<Selector>() {
        assert_eq!(selector.to_string().parse(), Ok(selector));
    }
    let bytes = text.as_bytes();
    assert!(LIVE.next(bytes).is_none(), "an unsigned revision counts");
    let request = Signed::<JoinRequest>::parse(bytes);
    assert!(request.as_ref().and_then(|request| ProvenRequest::check(request, LIVE.header())).is_none());
    let encoded = [
        request.map(|signed| signed.encode()),
        Signed::<Header>::parse(bytes).map(|signed| signed.encode()),
        Signed::<Invite>::parse(bytes).map(|signed| signed.encode()),
        Signed::<Query>::parse(bytes).map(|signed| signed.encode()),
        Signed::<Word>::parse(bytes).map(|signed| signed.encode()),
    ];
    let kinds: Vec<_> = encoded.into_iter().flatten().collect();
    assert!(kinds.is_empty() || kinds == [text], "a document is of two kinds, or has two spellings");
});
