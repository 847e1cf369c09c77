//! Reads images through `object_store` from an HTTP server on loopback.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use axum::Router;
use ext4_extents::Error;
use ext4_extents::remote::{AsyncSource, RemoteFilesystem};
use object_store::http::{HttpBuilder, HttpStore};
use object_store::{ClientOptions, ObjectStoreExt};
use tokio::net::TcpListener;
use tower_http::services::ServeFile;

use crate::model::builder::{Shape, build};
use crate::model::image::{I_BLOCK, Image};
use crate::model::{Span, State, put};
use crate::support::examples::Scratch;
use crate::support::fixture::Fixture;

/// A minimal async source, which does not know the object's size and passes on every error.
struct Object {
    store: HttpStore,
    in_flight: AtomicUsize,
    most_in_flight: AtomicUsize,
}

impl AsyncSource for &Object {
    type Bytes = Vec<u8>;
    type Error = object_store::Error;

    async fn fetch(&self, offset: u64, length: usize) -> object_store::Result<Vec<u8>> {
        self.most_in_flight.fetch_max(self.in_flight.fetch_add(1, Relaxed) + 1, Relaxed);
        let answer = self.store.get_range(&"image".into(), offset..offset + length as u64).await;
        self.in_flight.fetch_sub(1, Relaxed);
        Ok(answer?.into())
    }
}

async fn serve(router: Router) -> Object {
    #[allow(deprecated, reason = "the client needs a provider, but no request uses TLS")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, router).into_future());
    let options = ClientOptions::new().with_allow_http(true);
    let store = HttpBuilder::new().with_url(url).with_client_options(options).build().unwrap();
    Object { store, in_flight: 0.into(), most_in_flight: 0.into() }
}

async fn serve_file(file: &Scratch) -> Object {
    serve(Router::new().route_service("/image", ServeFile::new(&file.0))).await
}

/// Gives inode `number` a tree of `extents`, in an image with 1 KiB blocks.
fn graft(image: &mut Image, number: u32, extents: &[Span], first_node_block: u64) {
    let seed = image.inode_seed(number).unwrap();
    let built = build(extents, Shape { first_node_block, seed, ..Shape::plain(1024) });
    for (&block, bytes) in &built.blocks {
        image.edit_node(number, Some(block), |node| node.copy_from_slice(bytes));
    }
    image.edit_inode(number, |inode| inode[I_BLOCK..][..60].copy_from_slice(&built.root));
}

const DEMO: &[u8] = include_bytes!("../../../../examples/demo.img");

/// The crate's first request is for 64 KiB, more than the image has. `/sparse` is still complete: its
/// data is in blocks 20 and 39, and its inode in block 37.
#[tokio::test]
async fn image_smaller_than_the_first_request_opens() {
    let mut image = Image::new(DEMO[..60 << 10].to_vec());
    image.edit_superblock(|superblock| put::<4>(superblock, 4, 60));
    let file = Scratch::holding(&image.bytes);
    let object = serve_file(&file).await;
    let fs = RemoteFilesystem::open(&object).await.unwrap();
    let mut text = [0; 9];
    fs.read_at(&fs.file("/sparse").await.unwrap(), 100_000, &mut text).await.unwrap();
    assert_eq!(&text, b"Bye world");
}

#[tokio::test]
async fn read_across_the_end_of_a_truncated_image_reports_truncation() {
    // Truncate once in the block that holds the inode, and once in the file's data.
    for length in [38 * 1024 + 100, 239 * 1024 + 100] {
        let mut image = Image::new(DEMO.to_vec());
        graft(&mut image, 14, &[Span::written(0, 238, 4)], 400);
        let file = Scratch::holding(&image.bytes[..length]);
        let object = serve_file(&file).await;
        let fs = RemoteFilesystem::open(&object).await.unwrap();
        let read = async { fs.read_at(&fs.inode(14).await?, 0, &mut [0; 4096]).await };
        let error = read.await.unwrap_err();
        assert!(matches!(error, Error::Truncated { .. }), "{error:?}");
    }
}

/// Without a short answer, the crate cannot tell the end of the object from an outage.
#[tokio::test]
async fn read_wholly_past_the_end_keeps_the_error_of_the_store() {
    let file = Scratch::holding(&DEMO[..37 * 1024 + 100]);
    let object = serve_file(&file).await;
    let error = RemoteFilesystem::open(&object).await.unwrap().inode(14).await.unwrap_err();
    assert!(matches!(error, Error::Source { offset: 38_912, .. }), "{error:?}");
}

#[tokio::test]
async fn fragmented_file_is_read_with_64_requests_in_flight() {
    let fixture = Fixture::load("1k");
    let (mut image, number) = (fixture.image(), fixture.number("/deep"));
    let extents = Vec::from_iter((0..500).map(|at| Span::written(at, 2000 + 8 * at, 1)));
    graft(&mut image, number, &extents, 6100);
    let file = Scratch::holding(&image.bytes);
    let object = serve_file(&file).await;
    let fs = RemoteFilesystem::open(&object).await.unwrap();
    let mut bytes = vec![0; 500 << 10];
    fs.read_at(&fs.inode(number).await.unwrap(), 0, &mut bytes).await.unwrap();
    for (extent, found) in extents.iter().zip(bytes.chunks(1024)) {
        let State::Written(block) = extent.state else { panic!() };
        assert!(found == &image.bytes[image.block(block)]);
    }
    assert_eq!(object.most_in_flight.load(Relaxed), 64);
}

#[tokio::test]
async fn a_server_that_ignores_range_gives_an_error() {
    let object = serve(Router::new().route("/image", axum::routing::get(async || DEMO))).await;
    let error = RemoteFilesystem::open(&object).await.unwrap_err();
    assert!(matches!(error, Error::Source { .. }), "{error:?}");
}
