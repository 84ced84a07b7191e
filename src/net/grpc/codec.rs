//! A gRPC message: the length of the head as four bytes, the head, and then the payload.

use std::marker::PhantomData;

use bytes::{Buf, BufMut};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tonic::Status;
use tonic::codec::{BufferSettings, Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};

use crate::format::encoding;
use crate::net::protocol::Envelope;

/// Most messages are tiny, and for the others the buffer grows once, to the size needed.
const FIRST_BUFFER_BYTES: usize = 256;
/// Encoded bytes are passed on once there are this many.
const YIELD_AFTER_BYTES: usize = 32 << 10;

/// Sends `Out` and receives `In`.
pub(super) struct Envelopes<Out, In>(PhantomData<fn(Out) -> In>);

impl<Out, In> Envelopes<Out, In> {
    pub fn new() -> Self {
        Self(PhantomData)
    }
}

fn small_buffers() -> BufferSettings {
    BufferSettings::new(FIRST_BUFFER_BYTES, YIELD_AFTER_BYTES)
}

impl<Out: Serialize + Send + 'static, In: DeserializeOwned + Send + 'static> Codec
    for Envelopes<Out, In>
{
    type Encode = Envelope<Out>;
    type Decode = Envelope<In>;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self::new()
    }

    fn decoder(&mut self) -> Self {
        Self::new()
    }
}

impl<Out: Serialize, In> Encoder for Envelopes<Out, In> {
    type Item = Envelope<Out>;
    type Error = Status;

    fn encode(&mut self, envelope: Self::Item, out: &mut EncodeBuf<'_>) -> Result<(), Status> {
        let head = encoding::encode(&envelope.head);
        out.reserve(size_of::<u32>() + head.len() + envelope.payload.len());
        out.put_u32_le(head.len() as u32);
        out.put_slice(&head);
        out.put_slice(&envelope.payload);
        Ok(())
    }

    fn buffer_settings(&self) -> BufferSettings {
        small_buffers()
    }
}

impl<Out, In: DeserializeOwned> Decoder for Envelopes<Out, In> {
    type Item = Envelope<In>;
    type Error = Status;

    fn decode(&mut self, bytes: &mut DecodeBuf<'_>) -> Result<Option<Self::Item>, Status> {
        let malformed = || Status::invalid_argument("a message is malformed");
        let head_len = bytes.try_get_u32_le().map_err(|_| malformed())? as usize;
        let mut payload = bytes.copy_to_bytes(bytes.remaining());
        let head = payload.get(..head_len).ok_or_else(malformed)?;
        let head = encoding::decode(head, "message").map_err(|_| malformed())?;
        payload.advance(head_len);
        Ok(Some(Envelope { head, payload }))
    }

    fn buffer_settings(&self) -> BufferSettings {
        small_buffers()
    }
}
