# TORCH is an unpacked libtorch, or the folder of the torch that pip installed. Both hold include/ and lib/.
TORCH ?= $(shell python -c "import importlib.util as u; print(u.find_spec('torch').submodule_search_locations[0])")
CXXFLAGS ?= -O2

step: step.cpp
	$(CXX) -std=c++20 $(CXXFLAGS) -isystem "$(TORCH)/include" $< -o $@ \
		-L"$(TORCH)/lib" -Wl,-rpath,"$(TORCH)/lib" -ltorch_cpu -lc10
