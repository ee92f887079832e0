//! Hit-ratio curves as SVG.

use anyhow::Result;
use plotters::prelude::*;

use crate::output::{self, escaped};

/// Okabe and Ito's colours, which people with colour blindness can tell apart. The yellow is
/// darkened, to show on white.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(213, 94, 0),
    RGBColor(150, 150, 150),
    RGBColor(200, 188, 26),
];

/// Dashes and gaps, so that curves differ without colour too, and one shows through another that lies on it.
const DASHES: [&str; 8] = ["none", "9 4", "2 4", "14 4 2 4", "5 5", "1 7", "18 6", "9 3 2 3 2 3"];

/// The outline of a curve's points, which are larger for later curves.
fn marker(index: usize) -> Vec<(i32, i32)> {
    let (corners, turn) =
        [(12, 0.0), (4, 0.5), (3, 0.0), (4, 0.0), (3, 0.5), (5, 0.0), (2, 0.0), (2, 0.5)]
            [index % 8];
    let radius = 4.0 + (index % 8) as f64 / 2.0;
    let corner = |at: i32| {
        let angle = std::f64::consts::TAU * (f64::from(at) + turn) / f64::from(corners);
        ((radius * angle.sin()).round() as i32, (-radius * angle.cos()).round() as i32)
    };
    (0..=corners).map(corner).collect()
}

/// The library has no dashed stroke. Only the curves and their samples in the legend are two pixels wide.
fn dashed(svg: &str) -> String {
    let dash = |element: &str| {
        let stroke = |RGBColor(red, green, blue): RGBColor| {
            format!("stroke=\"#{red:02X}{green:02X}{blue:02X}\" stroke-width=\"2\"")
        };
        match COLOURS
            .into_iter()
            .map(stroke)
            .zip(DASHES)
            .find(|(stroke, _)| element.starts_with("polyline") && element.contains(stroke))
        {
            Some((stroke, dashes)) => {
                element.replacen(&stroke, &format!("{stroke} stroke-dasharray=\"{dashes}\""), 1)
            }
            None => element.into(),
        }
    };
    svg.split('<').map(dash).collect::<Vec<_>>().join("<")
}

/// Hit ratios in percent, over sizes on a logarithmic axis.
#[derive(Debug)]
pub struct Chart<'a> {
    /// Any text.
    pub title: &'a str,
    /// What the sizes count.
    pub unit: &'a str,
    /// Ascending, and above zero.
    pub sizes: &'a [usize],
    /// Each with a name, and a ratio for each size.
    pub curves: &'a [(String, Vec<f64>)],
    /// The ratios that no cache can beat, or none if they are not known.
    pub optimum: &'a [f64],
}

impl Chart<'_> {
    /// The whole document.
    pub fn svg(&self) -> Result<String> {
        let mut svg = String::new();
        let root = SVGBackend::with_string(&mut svg, (790, 440)).into_drawing_area();
        root.fill(&WHITE)?;
        let (plot, legend) = root.split_horizontally(630);
        let sizes: Vec<f64> = self.sizes.iter().map(|&size| size as f64).collect();
        let [first, last] = [sizes.first(), sizes.last()].map(|size| size.copied().unwrap_or(1.0));
        let ratios = self.curves.iter().flat_map(|(_, ratios)| ratios).chain(self.optimum);
        let top = (ratios.copied().fold(0.0, f64::max) / 10.0).floor() * 10.0 + 10.0;
        let title: String = escaped(self.title).chars().take(70).collect();
        let mut chart = ChartBuilder::on(&plot)
            .caption(title, ("sans-serif", 20))
            .margin(14)
            .x_label_area_size(44)
            .y_label_area_size(50)
            .build_cartesian_2d(
                (first / 1.1..last * 1.1).log_scale().with_key_points(sizes.clone()),
                0.0..top.min(100.0),
            )?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .label_style(("sans-serif", 15))
            .x_desc(format!("{}, on a logarithmic scale", self.unit))
            .y_desc("hit ratio, %")
            .x_label_formatter(&|&size| {
                if self.unit.starts_with("bytes") {
                    output::size(size as u64)
                } else {
                    format!("{size:.0}")
                }
            })
            .y_label_formatter(&|ratio| format!("{ratio:.0}"))
            .draw()?;
        let styled = self.curves.iter().zip(COLOURS.into_iter().cycle()).enumerate();
        let curves = styled
            .map(|(index, ((name, ratios), colour))| (&**name, &**ratios, colour, marker(index)));
        let optimum =
            Some(("optimum", self.optimum, BLACK, Vec::new())).filter(|_| !self.optimum.is_empty());
        let curves: Vec<_> = optimum.into_iter().chain(curves).collect();
        for ((name, _, colour, marker), y) in curves.iter().zip((70..).step_by(22)) {
            legend.draw(&PathElement::new([(0, y + 6), (44, y + 6)], colour.stroke_width(2)))?;
            legend.draw(
                &(EmptyElement::at((22, y + 6)) + PathElement::new(marker.clone(), colour)),
            )?;
            legend.draw(&Text::new(escaped(name), (50, y), ("sans-serif", 16)))?;
        }
        // The solid curves come first, and so lie under the dashed ones.
        for (_, ratios, colour, marker) in &curves {
            let points = sizes.iter().copied().zip(ratios.iter().copied());
            chart.draw_series(LineSeries::new(points.clone(), colour.stroke_width(2)))?;
            chart.draw_series(
                points.map(|point| {
                    EmptyElement::at(point) + PathElement::new(marker.clone(), colour)
                }),
            )?;
        }
        root.present()?;
        drop(chart);
        drop((plot, legend, root));
        Ok(dashed(&svg))
    }
}
