//! Writes the Node bindings of a WebAssembly file to a folder, as the `wasm-bindgen` command does.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let paths: Vec<_> = std::env::args().skip(1).collect();
    let mut bindings = wasm_bindgen_cli_support::Bindgen::new();
    Ok(bindings.input_path(&paths[0]).nodejs(true)?.generate(&paths[1])?)
}
