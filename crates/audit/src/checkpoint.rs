//! Signed heads.

use std::fmt;
use std::str::FromStr;

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};

use crate::head::{Hex, parse};
use crate::{Error, Head};

/// Keeps a signature that the same key made for another purpose from passing as a checkpoint.
const PURPOSE: &[u8] = b"cartridge audit checkpoint\0";

/// A head with an Ed25519 signature. It means nothing until it is verified with a trusted key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    /// The head that was signed.
    pub head: Head,
    /// When, by the signer's clock, in microseconds from the start of 1970.
    pub time_micros: i64,
    /// The public key that it claims to be signed with.
    pub key: [u8; 32],
    signature: [u8; 64],
}

fn message(head: &Head, time_micros: i64) -> Vec<u8> {
    [PURPOSE, &head.size.to_le_bytes(), &head.root, &time_micros.to_le_bytes()].concat()
}

impl Checkpoint {
    /// Signs `head`.
    pub fn sign(head: Head, time_micros: i64, key: &SigningKey) -> Self {
        let signature = key.sign(&message(&head, time_micros)).to_bytes();
        Self { head, time_micros, key: key.verifying_key().to_bytes(), signature }
    }

    /// The head, if `trusted` signed it.
    pub fn verify(&self, trusted: &VerifyingKey) -> Result<Head, Error> {
        let (message, signature) =
            (message(&self.head, self.time_micros), Signature::from_bytes(&self.signature));
        let good =
            *trusted.as_bytes() == self.key && trusted.verify_strict(&message, &signature).is_ok();
        if good { Ok(self.head) } else { Err(Error::BadSignature) }
    }

    /// The head, if the key that it names signed it. Anyone can make a key.
    pub fn verify_untrusted(&self) -> Result<Head, Error> {
        self.verify(&VerifyingKey::from_bytes(&self.key).map_err(|_| Error::BadSignature)?)
    }
}

impl fmt::Display for Checkpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { head, time_micros, key, signature } = self;
        write!(f, "checkpoint:{head}:{time_micros}:{}:{}", Hex(key), Hex(signature))
    }
}

impl FromStr for Checkpoint {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        parse(text, "an audit checkpoint", |fields| {
            fields.word().filter(|word| *word == "checkpoint")?;
            let (head, time_micros) = (fields.head()?, fields.number()?);
            Some(Self { head, time_micros, key: fields.array()?, signature: fields.array()? })
        })
    }
}
