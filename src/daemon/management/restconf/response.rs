//! Builds responses.

use std::io;

use http_body_util::channel::{Channel, Sender};
use http_body_util::{Either, Full};
use hyper::StatusCode;
use hyper::body::Bytes;
use hyper::header::{self, HeaderName, HeaderValue};
use serde_json::{Value, json};

use super::media;
use crate::restconf::{Error, Problem};

pub type Body = Either<Full<Bytes>, Channel<Bytes, io::Error>>;
pub type Response = hyper::Response<Body>;
pub type BodySender = Sender<Bytes, io::Error>;

pub fn set_header(response: &mut Response, name: HeaderName, value: &str) {
    if let Ok(value) = HeaderValue::from_str(value) {
        response.headers_mut().insert(name, value);
    }
}

pub fn empty(status: StatusCode) -> Response {
    let mut response = Response::new(Either::Left(Full::default()));
    *response.status_mut() = status;
    set_header(&mut response, header::CACHE_CONTROL, "no-cache");
    response
}

fn with_body(media_type: &str, body: Body) -> Response {
    let mut response = empty(StatusCode::OK).map(|_| body);
    set_header(&mut response, header::CONTENT_TYPE, media_type);
    response
}

pub fn whole(media_type: &str, content: impl Into<Bytes>) -> Response {
    with_body(media_type, Either::Left(Full::new(content.into())))
}

/// The body ends when the sender is dropped.
pub fn streamed(media_type: &str) -> (BodySender, Response) {
    let (sender, body) = Channel::new(1);
    (sender, with_body(media_type, Either::Right(body)))
}

pub fn json(content: &Value) -> Response {
    whole(media::DATA, format!("{content}\n"))
}

pub fn refusal(error: &Error) -> Response {
    refusal_with(error, &json!({"ietf-restconf:errors": error.errors()}))
}

pub fn refusal_with(error: &Error, content: &Value) -> Response {
    let mut response = json(content);
    *response.status_mut() = StatusCode::from_u16(error.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    match error.problem {
        Problem::MethodNotAllowed(methods) => set_header(&mut response, header::ALLOW, methods),
        Problem::Unauthenticated | Problem::BodyTooBig(_) | Problem::BodyIncomplete => {
            set_header(&mut response, header::CONNECTION, "close");
        }
        _ => {}
    }
    response
}
