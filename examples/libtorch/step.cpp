// Step an exported decoder through libtorch, with no Python.
//
//   step DECODER.ts [SAMPLES_A_CHUNK] < samples.txt > outputs.txt
//
// Each input line is one sample: a number for each of the decoder's channels, in its order and units.
// In a rig, the amplifier's buffer takes the place of the standard input.

#include <ATen/ops/from_blob.h>
#include <c10/core/InferenceMode.h>
#include <torch/csrc/jit/serialization/import.h>

#include <iostream>
#include <stdexcept>
#include <string>
#include <vector>

class Decoder {
 public:
  explicit Decoder(const std::string& path) : module_(torch::jit::load(path, at::kCPU)) { reset(); }

  int64_t n_channels() const { return module_.attr("channel_names").toList().size(); }

  // Call this at the start, and after any gap in the samples.
  void reset() { state_ = module_.run_method("initial_state"); }

  // Takes (samples, channels), sample by sample. Gives (outputs, targets), which may have no row.
  at::Tensor step(std::vector<double>& samples) {
    c10::InferenceMode no_gradients;
    const int64_t n_samples = samples.size() / n_channels();
    at::Tensor chunk = at::from_blob(samples.data(), {n_samples, n_channels()}, at::kDouble);
    auto result = module_.forward({chunk, state_}).toTuple();
    state_ = result->elements()[1];
    return result->elements()[0].toTensor().contiguous();
  }

 private:
  torch::jit::Module module_;
  c10::IValue state_;
};

// Reads up to `count` numbers. std::stod, unlike >>, also reads "nan", which marks a lost sample.
std::vector<double> read_numbers(size_t count) {
  std::vector<double> numbers;
  std::string word;
  while (numbers.size() < count && std::cin >> word) numbers.push_back(std::stod(word));
  return numbers;
}

void print_rows(const at::Tensor& outputs) {
  const double* values = outputs.data_ptr<double>();
  for (int64_t index = 0; index < outputs.numel(); ++index) {
    const bool ends_row = (index + 1) % outputs.size(1) == 0;
    std::cout << values[index] << (ends_row ? '\n' : ' ');
  }
}

int main(int argc, char** argv) {
  try {
    const int chunk_length = argc > 2 ? std::stoi(argv[2]) : 10;
    if (argc < 2 || chunk_length < 1) throw std::invalid_argument("usage: step DECODER.ts [SAMPLES_A_CHUNK]");
    Decoder decoder(argv[1]);
    std::cout.precision(17);
    while (true) {
      std::vector<double> samples = read_numbers(chunk_length * decoder.n_channels());
      if (samples.empty()) return 0;
      if (samples.size() % decoder.n_channels() != 0) {
        throw std::invalid_argument("each sample needs " + std::to_string(decoder.n_channels()) + " numbers");
      }
      print_rows(decoder.step(samples));
    }
  } catch (const std::exception& error) {
    std::cerr << "Error: " << error.what() << '\n';
    return 2;
  }
}
